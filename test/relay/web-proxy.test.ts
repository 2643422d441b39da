import { randomBytes } from "node:crypto";
import { createServer } from "node:http";
import { connect } from "node:net";
import { afterEach, expect, test, vi } from "vitest";
import { proxyFor } from "../../src/client/web-proxy.js";
import { contentOf, createFile, MiB, refused } from "../support/calls.js";
import { clientFor, newNode } from "../support/nodes.js";
import { attachedNode, invitationTo, logged, nameOf, ownerThrough, statusOf, tcpServer } from "../support/relays.js";

const password = "p@ss/wörd#1";

afterEach(() => vi.unstubAllEnvs());

/** A proxy, and a relay under a name that only the proxy knows. So no byte can go round it. */
async function stage(given, mode = "open") {
  const relay = await newNode({ relay: mode });
  const seen = { asked: [], bytes: 0 };
  const server = createServer().on("connect", ({ url, headers }, socket) => {
    const shown = Buffer.from(headers["proxy-authorization"]?.slice(6) ?? "", "base64").toString();
    seen.asked.push(url);
    if (shown !== `me:${password}`) return socket.end(`HTTP/1.1 407 Not ${shown}\r\n\r\n`);
    if (url !== "relay.invalid:443") return socket.end("HTTP/1.1 403 Forbidden\r\n\r\n");
    const onward = connect(Number(relay.volt.address.split(":")[1]), "127.0.0.1").on("error", () => {});
    socket.write("HTTP/1.1 200 OK\r\n\r\n");
    for (const [from, to] of [
      [socket, onward],
      [onward, socket],
    ]) {
      from.on("data", (chunk) => {
        seen.bytes += chunk.length;
      });
      from.on("close", () => to.destroy()).pipe(to);
    }
  });
  const address = await tcpServer(undefined, server);
  vi.stubEnv("HTTPS_PROXY", `http://${given ? `me:${encodeURIComponent(given)}@` : ""}${address}`);
  return { relay, seen, contact: { ...relay.volt, address: "relay.invalid:443" } };
}

test("with HTTPS_PROXY and its password, every byte of a node and a caller goes through the proxy", async () => {
  const { contact, seen } = await stage(password);
  const owner = ownerThrough(contact, await attachedNode([contact]));
  const content = randomBytes(MiB);
  expect(content.equals(await contentOf(owner, await createFile(owner, "file", content)))).toBe(true);
  expect(seen.asked).toEqual([contact.address, contact.address]);
  expect(seen.bytes).toBeGreaterThan(4 * MiB);
});

test("an invitation's relay is dialled through the proxy too", async () => {
  const { relay, contact } = await stage(password, "closed");
  await attachedNode([await invitationTo(relay, contact)]);
  expect((await statusOf(relay)).nodes).toHaveLength(1);
});

test.for([
  ["wrong-secret", "refused the user name and password in HTTPS_PROXY"],
  [undefined, "wants a user name and password"],
])("with the password %s the error names the cause, and not the password", async ([given, cause]) => {
  const { contact } = await stage(given);
  const node = await newNode({ via: [contact] });
  const { message } = await refused(ownerThrough(contact, node).resources.get("/"), "Unavailable", cause);
  await expect.poll(() => logged(node, cause)).toBe(1);
  const { lastError } = (await statusOf(node)).uplinks[0];
  expect(lastError).toContain(cause);
  expect(JSON.stringify([message, lastError, node.logs])).not.toMatch(new RegExp(`secret|${btoa("me:wrong-")}`));
});

test("a port that the proxy forbids, and a variable that is not a URL, are named", async () => {
  const { contact } = await stage(password);
  const node = await newNode();
  expect(await nameOf(ownerThrough({ ...contact, address: "relay.invalid:1" }, node))).toContain("answered 403");
  for (const value of [
    "http://me:secret/1@127.0.0.1:1",
    "socks5://me:secret@127.0.0.1:1",
    "http://me:secret%@127.0.0.1:1",
  ]) {
    vi.stubEnv("HTTPS_PROXY", value);
    const message = await nameOf(ownerThrough(contact, node));
    expect(message).toContain("HTTPS_PROXY must be like");
    expect(message).not.toContain("secret");
  }
});

test("a relay that NO_PROXY names, and a node near by, are dialled directly", async () => {
  const { relay, seen } = await stage(password);
  expect(await nameOf(clientFor(relay.owner))).toBe(relay.volt.display_name);
  vi.stubEnv("NO_PROXY", "example.com, 127.0.0.0/8");
  await attachedNode([relay.volt]);
  expect(seen.asked).toEqual([]);
});

test.for([
  ["*", "a.example", true],
  ["example.com", "example.com", true],
  ["example.com", "A.Example.com", true],
  [".example.com", "a.example.com", true],
  ["*.example.com", "a.example.com", true],
  ["example.com", "badexample.com", false],
  ["example.com:443", "example.com", true],
  ["example.com:80", "example.com", false],
  ["10.0.0.0/8", "10.1.2.3", true],
  ["10.0.0.1", "110.0.0.1", false],
  ["0.1", "10.0.0.1", false],
  ["::1", "::1", true],
  ["[::1]:443", "::1", true],
  ["fd00::/8", "fd00::5", true],
])("NO_PROXY=%s exempts %s: %s", ([NO_PROXY, host, exempt]) => {
  expect(proxyFor(host, 443, { HTTPS_PROXY: "proxy.example:3128", NO_PROXY }) === undefined).toBe(exempt);
});
