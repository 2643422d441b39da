// Not a test: `npm run record -- fixture` runs it, to keep a pool's streams of the present format for all later versions.
import { createPrivateKey } from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { test } from "vitest";
import { Authority } from "../../src/base/crypto/authority.js";
import { deriveDid } from "../../src/base/crypto/did.js";
import { join } from "../../src/client/index.js";
import { format } from "../../src/core/cluster/ledger.js";
import { natsFor, operatorOf } from "../support/nats.js";
import { clientFor, code, newNode } from "../support/nodes.js";
import { fixtureKey, fixturePoolKey, poolFixturePath } from "../support/upgrades.js";
import { produce, storedWire, takeAs, upTo } from "../support/wires.js";

test("record a pool", async (context) => {
  context.skip(existsSync(poolFixturePath(format)), "it is there already, and must never change");
  const [key, [{ url }]] = [
    createPrivateKey(fixtureKey("pool")),
    (await natsFor(context, 1, { config: "max_payload: 8192" })).servers,
  ];
  const { certPem: caPem } = await Authority.open(deriveDid(key), key, undefined);
  const member = await newNode({
    pool: { servers: [url], key: fixturePoolKey(caPem) },
    limits: { poolCheckpointEntries: 4 },
  });
  const { config } = await join(
    { client_name: "bob", volt: member.volt, credential: { key: fixtureKey("guest") } },
    { code },
  );
  const bob = clientFor(config);
  const wire = await storedWire(bob);
  await produce(bob, wire, upTo(3), { name: "p" });
  await takeAs(bob, wire, "reader");
  await produce(bob, wire, ["3".padEnd(6000), 4], { name: "p" });
  await member.close();

  const [{ manager }, streams] = [await operatorOf(url), []];
  for await (const {
    config: { name, subjects },
    state,
  } of manager.streams.list()) {
    if (name.startsWith("KV_")) continue;
    const stored = await Promise.all(
      upTo(state.messages, state.first_seq).map((seq) => manager.streams.getMessage(name, { seq })),
    );
    const messages = stored.map(({ subject, data }) => [subject, Buffer.from(data).toString("base64")]);
    streams.push({ name, subjects, first: state.first_seq, messages });
  }
  const { session_id, identity_did } = config.credential;
  writeFileSync(
    poolFixturePath(format),
    gzipSync(JSON.stringify({ caPem, guest: { session_id, identity_did }, wire, streams })),
  );
});
