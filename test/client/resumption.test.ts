import { expect, onTestFinished, test, vi } from "vitest";
import { Http2Connection } from "../../src/client/connection.js";
import { clientFor, guestOf, newNode } from "../support/nodes.js";
import { nameOf } from "../support/relays.js";

test("a caller resumes its own TLS session, and only with the node that it had checked", async () => {
  const [node, other] = [await newNode({ name: "one" }), await newNode()];
  const guest = await guestOf(node.volt);
  const opened = vi.spyOn(Http2Connection, "open");
  onTestFinished(() => opened.mockRestore());
  async function resumes(config) {
    expect(await clientFor(config).resources.get(config.credential.identity_did)).toBeDefined();
    return (await opened.mock.results.at(-1).value).session.socket.isSessionReused();
  }
  expect([await resumes(guest.config), await resumes(node.owner), await resumes(node.owner)]).toEqual([
    true,
    false,
    true,
  ]);
  const misled = clientFor({ ...node.owner, volt: { ...node.volt, address: other.volt.address } });
  expect(await nameOf(misled)).toContain(`is not ${node.volt.id}`);
});
