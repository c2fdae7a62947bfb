// Uses the page as a person does, in Chromium. The Rust test that runs this sets the scene, and
// checks the results.
// usage: node page.js PAGE_URL SCRATCH_FOLDER

import assert from "node:assert/strict";

import { launch } from "./browser.js";

const [url, scratch] = process.argv.slice(2);
const HOSTILE = "<img src=x onerror=alert(1)>.html";
const browser = await launch();
const page = await browser.newPage();
const complaints = [];
page.on("pageerror", (error) => complaints.push(error.message));
page.on("dialog", (dialog) =>
  complaints.push(`a script ran: ${dialog.message()}`),
);
page.on("console", (message) => {
  if (message.type() === "error") {
    complaints.push(message.text());
  }
});
page.on("request", (request) => {
  if (!request.url().startsWith(new URL(url).origin)) {
    complaints.push(request.url());
  }
});

/** @type {(role: string, name: string | RegExp) => Promise<void>} */
const click = (role, name) =>
  page.getByRole(role, { name, exact: true }).first().click();

/** @type {(name: string, to: string) => Promise<void>} */
async function download(name, to) {
  const [file] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("button", { name, exact: true }).last().click(),
  ]);
  await file.saveAs(`${scratch}/${to}`);
}

try {
  await page.goto(url);
  await page.getByText("Everything is backed up").waitFor();
  assert(!page.url().includes("token"));

  await click("link", "1 invite to answer");
  await page.getByLabel("Quota in GiB").fill("2");
  await page.keyboard.press("Enter");
  await page.getByText("0 B of 2.0 GiB").waitFor();

  await click("link", "Overview");
  await click("button", "Back up now");
  await page.getByText("2 snapshots at DISK").waitFor();

  await click("link", "Browse");
  await click("link", "photos/");
  await download("Download beach.jpg", "beach.jpg");
  await download("Download folder", "photos.tar");
  await click("link", "All files");
  await page.getByRole("cell", { name: HOSTILE, exact: true }).waitFor();
  assert.equal(await page.locator("main img").count(), 0);
  await download(`Download ${HOSTILE}`, "hostile");

  await click("button", "Versions notes.txt");
  await page.getByRole("dialog").waitFor();
  await download("Download notes.txt", "oldest-notes.txt");
  await page.keyboard.press("Escape");

  await page.getByLabel("Name").fill("snow");
  await page.keyboard.press("Enter");
  await click("button", "Restore snow.jpg");
  await page.getByLabel("Into this folder").fill(`${scratch}/out`);
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: "Restored", exact: true }).waitFor();

  await click("link", "Providers");
  await page
    .getByLabel("Folder, address, callsign or npub")
    .fill(`${scratch}/usb`);
  await click("button", "Add");
  await page.getByRole("heading", { name: "DISK-2" }).waitFor();

  await page.setViewportSize({ width: 360, height: 700 });
  for (const [section, heading] of [
    ["Overview", /backed up/],
    ["Browse", "Browse"],
    ["Providers", /Where/],
    ["Friends", /Friends/],
  ]) {
    await click("link", section);
    await page.getByRole("heading", { level: 1, name: heading }).waitFor();
    assert(
      await page.evaluate(
        () => document.documentElement.scrollWidth <= innerWidth,
      ),
      `${section} is too wide`,
    );
  }
  assert.deepEqual(complaints, []);
} finally {
  await browser.close();
}
