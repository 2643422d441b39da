// A call through a node must be as the same call made straight to the server.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import grpc from "@grpc/grpc-js";
import { describe, expect, onTestFinished, test } from "vitest";
import { hostServer } from "../../../src/client/grpc/index.js";
import { LoginAPI } from "../../../src/client/index.js";
import { MiB } from "../../support/calls.js";
import { reach } from "../../support/nodes.js";
import { probeServer } from "../../support/probe-server.js";
import {
  channelClient,
  expose,
  grant,
  listeningProbe,
  metadataOf,
  probeClient,
  statusOf,
  ungrant,
} from "../../support/probes.js";

async function setUp(way) {
  const { owner, guest, volt } = await reach(way.includes("relay") ? "relayed" : "direct");
  const bob = await guest("bob");
  const server = way.startsWith("hosted") ? probeServer() : await listeningProbe();
  const hosted = way.startsWith("hosted") && (await hostServer(owner.config, "probe", server));
  if (hosted) onTestFinished(hosted.close);
  const id = hosted ? hosted.id : await expose(owner, "probe", server.address);
  await grant(owner, id, bob, "read");
  if (way !== "on the port") return { owner, bob, id, server, client: await channelClient(bob.config) };
  const { token } = await bob.service(LoginAPI).createToken({});
  const withToken = grpc.credentials.createFromMetadataGenerator((_, done) =>
    done(null, metadataOf({ "volt-token": token, authorization: `Bearer ${token}` })),
  );
  const credentials = grpc.credentials.createSsl(Buffer.from(volt.ca_pem)).compose(withToken);
  return { owner, bob, id, server, client: probeClient({ address: volt.address, credentials }) };
}

/** The value once it has stopped changing. */
async function settled(value) {
  for (let before = -1; ; await sleep(200)) {
    if (before === value()) return before;
    before = value();
  }
}

describe.each(["on the port", "through a relay", "hosted through a relay"])("%s", (way) => {
  test("all four shapes pass, with metadata, trailers and status details, and the server learns only the caller", async () => {
    const { client, server, bob } = await setUp(way);
    const data = randomBytes(MiB);
    const bins = [Buffer.from([0, 255]), Buffer.from("two")];
    const sent = metadataOf({
      "x-text": "a, b",
      "x-data-bin": bins,
      "volt-caller": "did:volt:forged",
      "volt-other": "x",
    });
    const call = client.Unary({ text: "fail" }, sent, () => {});
    const [[headers], { code, details, metadata: trailers }] = await Promise.all([
      once(call, "metadata"),
      statusOf(call),
    ]);
    expect([code, details]).toEqual([14, "no luck: 100% ☺\n"]);
    for (const each of [headers, trailers])
      expect([each.get("x-text"), each.get("x-data-bin"), each.get("volt-unsent")]).toEqual([["a, b"], bins, []]);
    expect(trailers.get("grpc-status-details-bin")).toEqual([Buffer.from([8, 14])]);
    const received = Object.entries(server.seen[0].metadata.toJSON()).filter(([key]) => /^(volt|author)/.test(key));
    expect([server.seen.length, received]).toEqual([1, [["volt-caller", [bob.identityId]]]]);

    const echoed = await new Promise((resolve) => client.Unary({ data }, (_, note) => resolve(note)));
    expect(echoed.data.equals(data)).toBe(true);
    expect((await client.Down({ count: 300 }).toArray()).map(({ count }) => count)).toEqual([...Array(300).keys()]);
    for (const length of [0, 300]) {
      const { count } = await new Promise((resolve) => {
        const up = client.Up((_, note) => resolve(note));
        for (let index = 0; index < length; index++) up.write({});
        up.end();
      });
      expect(count).toBe(length);
    }
    const chat = client.Chat();
    for (const text of ["one", "", "two"]) {
      chat.write({ text });
      expect((await once(chat, "data"))[0].text).toBe(text);
    }
    expect((await statusOf(chat.end())).code).toBe(0);
  });

  test("a deadline, a cancellation and the loss of a right each end the call at both ends", async () => {
    const { client, server, owner, bob } = await setUp(way);
    const deadline = Date.now() + 60_000;
    const call = client.Unary({ text: "hang" }, { deadline }, () => {});
    await once(call, "metadata");
    expect(Math.abs(server.seen[0].getDeadline() - deadline)).toBeLessThan(20_000);
    call.cancel();
    await expect.poll(() => server.seen[0].cancelled).toBe(true);
    expect(await client.ask("hang", {}, { deadline: Date.now() + 200 })).toMatch(/^DEADLINE_EXCEEDED/);

    const chat = client.Chat();
    chat.write({});
    await once(chat, "data");
    const ended = statusOf(chat);
    await ungrant(owner, bob);
    expect(await ended).toMatchObject({ code: 7, details: expect.stringContaining("test.v1.Probe/Chat") });
    await expect.poll(() => server.seen.every(({ cancelled }) => cancelled)).toBe(true);
  });

  test("a reader that stops holds the writer back, either way, and delays no other call", async () => {
    const { client, server } = await setUp(way);
    const data = Buffer.alloc(256 * 1024);
    const down = client.Down({ count: 4000, data }).on("error", () => {});
    await once(down, "readable");
    const up = client.Up(metadataOf({ "x-stall": "1" }), () => {});
    let written = 0;
    const write = () => up.write({ data }, (error) => error || ++written === 4000 || write());
    write();
    expect(await settled(() => server.sent + written)).toBeLessThan(300);
    expect(await client.ask()).toBe("probe");
    for (const call of [up, down]) call.cancel();
  });
});

test("thousands of cancelled calls cost no other call, and a server's limit on streams is no limit on the node", async () => {
  const { owner } = await reach("direct");
  const server = await listeningProbe({ options: { "grpc.max_concurrent_streams": 20 } });
  await expose(owner, "probe", server.address);
  const client = await channelClient(owner.config);
  const chat = client.Chat();
  for (let round = 0; round < 30; round++) {
    const calls = Array.from({ length: 50 }, () => client.Unary({ text: "hang" }, () => {}));
    await Promise.all(calls.map((call) => once(call, "metadata")));
    for (const call of calls) call.cancel();
  }
  chat.write({ text: "still here" });
  expect((await once(chat, "data"))[0].text).toBe("still here");
  await statusOf(chat.end());
});
