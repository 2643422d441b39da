// Wires carry the test's data here, since they have no hash that could hide what the tunnel lets through.
import { randomBytes, sign } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { VoltAPI } from "../../src/client/index.js";
import { contentOf, createFile, createWire, refused, setParameters } from "../support/calls.js";
import { clientFor, reach } from "../support/nodes.js";
import { officialClient } from "../support/official.js";
import { rawClient, tokenFor } from "../support/raw.js";
import { meddler, statusOf, withoutTlsTunnels } from "../support/relays.js";

const payloadOf = (frame) => (frame.requestPayload ?? frame.responsePayload).value;
const isLarge = (frame) => payloadOf(frame)?.length > 1000;

function flipped(frame, at) {
  payloadOf(frame)[Math.floor(at * (payloadOf(frame).length - 1))] ^= 1;
  return [frame];
}

/** Each takes two large frames that follow each other, and gives what the relay sends in their place. */
const tricks = {
  "alters the middle of a frame": (one, two) => [...flipped(one, 0.5), two],
  "alters a frame's last byte": (one, two) => [...flipped(one, 1), two],
  "replays a frame": (one, two) => [one, one, two],
  "reorders two frames": (one, two) => [two, one],
  "drops a frame": (_one, two) => [two],
  "ends the tunnel cleanly": (one) => [{ ...one, clientEnd: true, serverEnd: true }],
};

/** Plays a trick once, after some frames have passed. */
function once(trick) {
  const held = [];
  let count = 0;
  return (frame) => {
    if (!isLarge(frame) || ++count < 3 || count > 4) return [frame];
    return held.push(frame) < 2 ? [] : trick(...held);
  };
}

/** Publishes on one side of the relay and subscribes on the other. */
async function sendThrough(direction, trick) {
  const hands = meddler();
  const { node, owner: far } = await reach("relayed");
  const near = clientFor(node.owner);
  const wire = await createWire(near);
  const [from, to] = direction === "toNode" ? [far, near] : [near, far];
  const [subscription, publisher] = [await to.wires.subscribe(wire), await from.wires.publisher(wire)];
  const [sent, received, failures] = [Array.from({ length: 40 }, () => randomBytes(15_000).toString("hex")), [], []];
  hands[direction] = once(trick);
  const reading = (async () => {
    for await (const message of subscription) received.push(Buffer.from(message).toString());
  })().catch((error) => failures.push(error));
  await (async () => {
    for (const message of sent) await publisher.publish(message);
    await publisher.close();
  })().catch((error) => failures.push(error));
  subscription.stop();
  await reading;
  return { sent, received, failures, far };
}

describe.each(["toNode", "toCaller"])("on the way %s", (direction) => {
  test.for(Object.keys(tricks))("a TLS tunnel delivers nothing false if the relay %s", async (name) => {
    const { sent, received, failures, far } = await sendThrough(direction, tricks[name]);
    expect(received.length).toBeLessThan(sent.length);
    expect(received.every((message, index) => message === sent[index])).toBe(true);
    expect(failures.map(({ code }) => code)).toEqual([14]);
    await far.resources.get("/");
  });

  test.for(["alters the middle of a frame", "replays a frame", "reorders two frames"])(
    "a Volt tunnel does deliver something false if the relay %s",
    async (name) => {
      withoutTlsTunnels();
      const { sent, received, failures } = await sendThrough(direction, tricks[name]);
      expect(failures).toEqual([]);
      expect(received.every((message, index) => message === sent[index])).toBe(false);
    },
  );
});

test("a relay that replays a whole TLS tunnel repeats no call", async () => {
  const [hands, recorded] = [meddler(), []];
  hands.toNode = (frame) => (recorded.push(frame) ? [frame] : []);
  const { relay, node, owner } = await reach("relayed");
  await createWire(owner);
  hands.toNode = (frame) => [frame];
  const stream = await rawClient(relay.volt).service(VoltAPI).invoke();
  for (const frame of recorded) stream.post(frame);
  while (await stream.read());
  expect((await clientFor(node.owner).resources.children(owner.identityId)).length).toBe(1);
});

describe("talking down", () => {
  test("a relay cannot hide the node's offer of TLS", async () => {
    meddler().toCaller = (frame) => {
      if (frame.keyExchange) frame.keyExchange.nonce = frame.keyExchange.nonce.subarray(0, 16);
      return [frame];
    };
    await refused((await reach("relayed")).owner.resources.get("/"), "PermissionDenied", "does not hold the key");
  });

  test.for([
    [
      "passing the offer off as part of the key",
      ({ encryptionKey, nonce }) => ({ encryptionKey: Buffer.concat([encryptionKey, nonce]) }),
    ],
    [
      "showing something else that the node has signed",
      (_offer, node) => {
        const text = Buffer.from("voltmesh attachment to a relay".padEnd(44));
        return { encryptionKey: text, signature: sign(null, text, readFileSync(join(node.dataDir, "node.key"))) };
      },
    ],
  ])("nor by %s", async ([, forge]) => {
    const hands = meddler();
    const { node, owner } = await reach("relayed");
    hands.toCaller = (frame) => {
      if (frame.keyExchange) Object.assign(frame.keyExchange, forge(frame.keyExchange, node), { nonce: Buffer.of() });
      return [frame];
    };
    await refused(owner.resources.get("/"), "PermissionDenied", "does not hold the key");
  });

  test("nor by replaying an answer from before the node had TLS tunnels", async () => {
    const [hands, upgrade] = [meddler(), withoutTlsTunnels()];
    const { node, volt, owner } = await reach("relayed");
    let old = null;
    hands.toCaller = (frame) => {
      old ??= frame.keyExchange;
      return [frame];
    };
    await owner.resources.get("/");
    upgrade();
    for (const lies of [1, Number.POSITIVE_INFINITY]) {
      let told = 0;
      hands.toCaller = (frame) => [frame.keyExchange && told++ < lies ? { ...frame, keyExchange: old } : frame];
      // Nobody holds the old answer's key any more, so what is sent under it is noise to all.
      await expect(createWire(clientFor({ ...node.owner, volt }))).rejects.toThrow(/do not trust|cannot read/);
    }
    expect(await clientFor(node.owner).resources.children(owner.identityId)).toEqual([]);
  });

  test("a node that is told that the caller wants no TLS serves nothing", async () => {
    const hands = meddler();
    const { node, owner } = await reach("relayed");
    hands.toNode = (frame) => [frame.token ? { ...frame, token: tokenFor(node.owner) } : frame];
    await refused(owner.resources.get("/"), "Unavailable");
  });

  test("a client moves up to TLS when its node does", async () => {
    const upgrade = withoutTlsTunnels();
    const { node, owner } = await reach("relayed");
    await owner.resources.get("/");
    await expect.poll(async () => (await statusOf(node)).uplinks[0].tunnels).toBe(0);
    upgrade();
    await Promise.all([owner.resources.get("/"), owner.resources.get("/")]);
    await expect.poll(async () => (await statusOf(node)).uplinks[0].tunnels).toBe(1);
  });

  test("an owner can turn Volt tunnels off, open ones too, and on again", async () => {
    const { node, volt, owner } = await reach("relayed");
    const official = await officialClient({ ...node.owner, volt });
    const call = official.SubscribeWire({ wire_id: await createWire(owner) });
    const failure = new Promise((resolve) => call.on("error", resolve));
    await expect.poll(() => node.openCalls).toBe(1);
    await setParameters(owner, { disableVoltTunnels: true });
    expect((await failure).message).toContain("disable_volt_tunnels");
    await expect(official.GetParameters({})).rejects.toThrow("disable_volt_tunnels");
    await setParameters(owner, { disableVoltTunnels: false });
    await official.GetParameters({});
  });
});

test.for([
  [
    "offers a key of its own",
    (frame) => frame.keyExchange?.encryptionKey.fill(9, 12),
    "PermissionDenied",
    "does not hold the key",
  ],
  [
    "drops the encrypted end",
    (frame) => frame.serverEnd && Object.assign(frame, { responsePayload: {} }),
    "Unavailable",
    "before the node did",
  ],
  ["strips the iv", (frame) => Object.assign(frame, { iv: new Uint8Array() }), "InvalidArgument", "cannot read"],
  [
    "changes a block of a file",
    (frame) => isLarge(frame) && payloadOf(frame).fill(0, 500, 516),
    "DataLoss",
    "does not match",
  ],
])("in a Volt tunnel our client notices a relay that %s", async ([, tamper, codeName, text]) => {
  withoutTlsTunnels();
  const hands = meddler();
  const { owner } = await reach("relayed");
  const id = await createFile(owner, "file", randomBytes(5000));
  hands.toCaller = (frame) => {
    tamper(frame);
    return [frame];
  };
  await refused(contentOf(owner, id), codeName, text);
});
