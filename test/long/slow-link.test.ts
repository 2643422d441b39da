import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { contentOf, createFile, MiB } from "../support/calls.js";
import { forwarder } from "../support/forwarder.js";
import { clientFor, newNode } from "../support/nodes.js";
import { download, officialClient } from "../support/official.js";
import { logged, ownerThrough } from "../support/relays.js";

const content = randomBytes(5 * MiB);
const behindSlowLink = async (volt) => ({
  ...volt,
  address: (await forwarder(volt.address, { bytesPerSecond: 30_000, roundTripMs: 600 })).address,
});

const work = {
  upload: async (client, near) => contentOf(near, await createFile(client, "file", content)),
  download: async (client, near) => contentOf(client, await createFile(near, "file", content)),
  "official download": async ({ config }, near) =>
    download(await officialClient(config), await createFile(near, "file", content)),
};

async function transfer(slowLeg, kind) {
  const relay = await newNode({ relay: "open" });
  const node = await newNode({ via: [slowLeg === "node to relay" ? await behindSlowLink(relay.volt) : relay.volt] });
  await node.attached();
  const client =
    slowLeg === "direct"
      ? clientFor({ ...node.owner, volt: await behindSlowLink(node.volt) })
      : ownerThrough(slowLeg === "caller to relay" ? await behindSlowLink(relay.volt) : relay.volt, node);
  const outcome = await work[kind](client, clientFor(node.owner)).then((bytes) => content.equals(bytes), String);
  return { slowLeg, kind, outcome, drops: logged(relay, "a node detached") };
}

// Each takes three minutes of waiting, so they run together. All limits are the defaults.
test("5 MiB pass over 30 KB/s with a 600 ms round trip, on any leg and in either direction", async () => {
  const cases = ["direct", "node to relay", "caller to relay"].flatMap((slowLeg) =>
    Object.keys(work).map((kind) => ({ slowLeg, kind })),
  );
  expect(await Promise.all(cases.map(({ slowLeg, kind }) => transfer(slowLeg, kind)))).toEqual(
    cases.map((each) => ({ ...each, outcome: true, drops: 0 })),
  );
});
