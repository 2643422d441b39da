import { once } from "node:events";
import { connect } from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { newNode } from "../../support/nodes.js";

function dial({ volt }, session) {
  const port = Number(volt.address.split(":").at(-1));
  const socket = connect({ host: "127.0.0.1", port, rejectUnauthorized: false, ALPNProtocols: ["h2"], session });
  onTestFinished(() => void socket.destroy());
  return socket.on("error", () => {}).resume();
}

async function resumes(node, ticket) {
  const socket = dial(node, ticket);
  await once(socket, "secureConnect");
  return socket.isSessionReused();
}

test("a TLS session is resumed after a restart, and not by another node", async () => {
  const node = await newNode();
  const [ticket] = await once(dial(node), "session");
  await node.close();
  expect(await resumes(await newNode({ dataDir: node.dataDir }), ticket)).toBe(true);
  expect(await resumes(await newNode(), ticket)).toBe(false);
});
