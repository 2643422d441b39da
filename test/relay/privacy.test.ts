// The relay runs in this process and the target in another, so every call that is served here is the relay's.
import { randomBytes } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { VoltAPI } from "../../src/client/index.js";
import { GrpcExchange } from "../../src/server/grpc/exchange.js";
import { contentOf, createFile, refused } from "../support/calls.js";
import { code, guestOf, newNode, tempDir, through } from "../support/nodes.js";
import { download, hashedCode, officialClient, openDocument, sendAll, upload } from "../support/official.js";
import { serve } from "../support/processes.js";
import { rawClient } from "../support/raw.js";

afterEach(() => vi.restoreAllMocks());

async function stage() {
  const relay = await newNode({ relay: "open" });
  const target = await serve(tempDir(), ["--challenge", code, "--via", join(relay.dataDir, "volt.json")]);
  return { relay, target, volt: through(relay.volt, target.volt) };
}

/** Returns a way to get all that passed the gRPC port, after TLS, and all that the node logged or stored. */
function record(node) {
  const spies = ["onMessage", "postPieces", "end"].map((name) => vi.spyOn(GrpcExchange.prototype, name));
  return () => {
    const traffic = spies.flatMap(({ mock }) =>
      mock.calls.flatMap(([item]) => item?.message ?? item ?? "").map((piece) => Buffer.from(piece)),
    );
    const tokens = spies[0].mock.contexts.map(({ credentials }) => credentials.token ?? "");
    const claims = tokens.map((token) => Buffer.from(token.split(".")[1] ?? "", "base64url"));
    const files = readdirSync(node.dataDir, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
    const stored = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name)));
    return Buffer.concat([...traffic, ...claims, ...stored, Buffer.from(JSON.stringify(node.logs))]);
  };
}

/** Uses every feature with both clients, and returns the texts that the calls held. */
async function useEverything(volt) {
  const secrets = Array.from({ length: 7 }, () => `secret-${randomBytes(8).toString("hex")}`);
  const [clientName, fileName, content, reading, sentence, missing, ours] = secrets;
  const client = await officialClient({
    client_name: clientName,
    credential: { challenge_code: hashedCode(code) },
    volt,
  });
  const save = async (method, name) => (await client[method]({ create: true, resource: { name } })).resource.id;
  const fileId = await save("SaveResource", fileName);
  await upload(client, fileId, Buffer.from(content.repeat(10_000)));
  expect(String(await download(client, fileId))).toContain(content);
  await sendAll(client.PublishWire({ wire_id: await save("SaveWire", "wire") }), [{ chunk: Buffer.from(reading) }]);
  const { text, leave } = await openDocument(client, await save("SaveSynapse", "synapse"), "doc");
  text.insert(0, sentence);
  await leave();
  await expect(client.GetResource({ resource_id: missing })).rejects.toThrow(missing);
  const guest = await guestOf(volt);
  await contentOf(guest, await createFile(guest, "file", ours));
  return [...secrets, fileId, hashedCode(code)];
}

test("all that a relay handles holds no plaintext of the calls", async () => {
  const { relay, volt } = await stage();
  const handled = record(relay);
  const secrets = await useEverything(volt);
  const seen = handled();
  expect(seen.length).toBeGreaterThan(4 * 230_000);
  expect([...secrets, "UploadFile", "tdx.volt_api"].filter((text) => seen.includes(text))).toEqual([]);

  // The same recording does find them when the calls are to the relay itself.
  const inTheClear = await useEverything(relay.volt);
  const seenDirectly = handled();
  expect(inTheClear.filter((text) => !seenDirectly.includes(text))).toEqual([]);
});

test("the token that a relay sees is no use to it", async () => {
  const { target, volt } = await stage();
  const spy = vi.spyOn(GrpcExchange.prototype, "onMessage");
  await (await officialClient({ ...target.owner, volt })).GetParameters({});
  const { token } = spy.mock.contexts
    .map(({ credentials }) => credentials)
    .find(({ token }) => token.length > 0 && Buffer.from(token.split(".")[1], "base64url").includes('"k"'));
  await refused(
    rawClient(target.volt, { token }).service(VoltAPI).getParameters({}),
    "Unauthenticated",
    "made for a tunnel",
  );
});
