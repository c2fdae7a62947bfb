// Puts TLS in front of a port on loopback, with key.pem and cert.pem from the current folder. It
// prints its own port.
// usage: node tls.js PORT

import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { pipeline } from "node:stream";
import { createServer } from "node:tls";

const server = createServer(
  { key: readFileSync("key.pem"), cert: readFileSync("cert.pem") },
  (client) => {
    pipeline(
      client,
      connect(Number(process.argv[2]), "127.0.0.1"),
      client,
      () => client.destroy(),
    );
  },
);
server.listen(0, "127.0.0.1", () => console.log(String(server.address().port)));
