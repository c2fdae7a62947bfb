// Answers lookback's passkey page with Chromium's virtual authenticator, which lives for as long as
// this runs. Each line on standard input is a page's address; each is answered with what the page
// then says.

import { createInterface } from "node:readline";

import { launch } from "./browser.js";

const browser = await launch();
const page = await browser.newPage();
const devtools = await page.context().newCDPSession(page);
await devtools.send("WebAuthn.enable");
await devtools.send("WebAuthn.addVirtualAuthenticator", {
  options: {
    protocol: "ctap2",
    ctap2Version: "ctap2_1",
    transport: "usb",
    hasResidentKey: true,
    hasUserVerification: true,
    isUserVerified: true,
    hasPrf: true,
  },
});

for await (const url of createInterface({ input: process.stdin })) {
  await page.goto(url);
  await page.getByRole("button").click();
  console.log(
    JSON.stringify(await page.locator("h2, .banner.bad").textContent()),
  );
}
await browser.close();
