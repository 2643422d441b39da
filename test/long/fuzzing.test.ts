// A guest sends near misses of good requests. It has no privilege, so nothing makes the node dial or touch a path.
import { once } from "node:events";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { WebSocket } from "ws";
import { Code, ConnectRequestSchema, InvokeRequestSchema, VoltAPI, VoltError } from "../../src/client/index.js";
import { encodeFrame } from "../../src/rpc/tunnel/socket-frames.js";
import { checkFolder } from "../../src/server/index.js";
import { needsOf } from "../core/auth/policy/needs.js";
import { contentOf, createFile } from "../support/calls.js";
import { furnish } from "../support/furnish.js";
import { messagesLike, mutated, texts } from "../support/fuzz.js";
import { callWith, methodTable, textOf } from "../support/methods.js";
import { clientFor, guestOf, newNode, reach } from "../support/nodes.js";
import { thorough } from "../support/outside.js";
import { tokenFor } from "../support/raw.js";
import { attachAs } from "../support/relays.js";
import { seed } from "../support/seeds.js";

const sample = (arbitrary, count) => fc.sample(fc.noBias(arbitrary), { seed, numRuns: thorough ? 10 * count : count });

describe(`seed ${seed}`, () => {
  test("no request crashes a method or changes anything by failing, and the folder stays sound", async () => {
    const [routes, node, wrong] = [
      await methodTable(),
      await newNode({ limits: { maxLoginFailuresPerMinute: 2 } }),
      [],
    ];
    const owner = clientFor(node.owner);
    let succeeded = 0;
    for (const { method } of routes.filter(({ access }) => !access.privilege)) {
      const guest = await guestOf(node.volt);
      const things = await furnish(guest);
      const strings = fc.oneof(
        texts,
        fc.constantFrom(
          guest.identityId,
          guest.nodeId,
          "doc",
          "volt:file",
          "volt:wire",
          "volt:synapse",
          "read",
          ...Object.values(things).filter((each) => typeof each === "string"),
        ),
      );
      const good = [needsOf(things, { owner: guest, caller: guest.identityId })[method.name][1]].flat();
      const requests = fc.tuple(...[...good, undefined].map((each) => messagesLike(method.input, each, strings)));
      const state = async () =>
        textOf(await owner.service(VoltAPI).getResources({ owner: [guest.identityId], includeAttributes: true }));
      let before = await state();
      for (const messages of sample(requests, 25)) {
        // A watch may rightly wait for ever. All else that takes too long fails the test.
        const signal = method.methodKind === "unary" ? undefined : AbortSignal.timeout(250);
        const error = await callWith(guest, method, messages, { count: 5, signal }).then(
          () => void succeeded++,
          (thrown) => thrown,
        );
        const after = await state();
        if (error && (!(error instanceof VoltError) || [Code.Internal, Code.Unknown].includes(error.code)))
          wrong.push(
            `${method.name} ${textOf(messages[0])}: ${error.message} ${JSON.stringify(node.logs.splice(0).at(-1)?.err?.stack)}`,
          );
        if (error && method.methodKind === "unary" && after !== before)
          wrong.push(`${method.name} ${textOf(messages[0])} failed, and changed something`);
        before = after;
      }
      guest.close();
    }
    expect(wrong).toEqual([]);
    expect(succeeded).toBeGreaterThan(500);
    await expect.poll(() => node.openCalls).toBe(0);
    await node.close();
    expect((await checkFolder(node.dataDir)).faults).toEqual([]);
  });

  test("no frame on a WebSocket harms the node", async () => {
    const node = await newNode({ relay: "open" });
    const [owner, token] = [clientFor(node.owner), tokenFor(node.owner, { k: Buffer.alloc(44).toString("base64") })];
    const notes = fc.dictionary(
      fc.constantFrom("d", "s", "mesh", "credit", "abort", "ping", "client_end"),
      fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constant([node.volt.id, "other"])),
    );
    const frames = fc
      .record({
        id: fc.bigInt(0n, 2n),
        notes,
        token: fc.constantFrom(token, undefined),
        iv: fc.uint8Array({ maxLength: 16 }),
        payload: fc.uint8Array(),
      })
      .map(encodeFrame);
    for (const some of sample(fc.array(fc.oneof(frames, frames, mutated(frames)), { minLength: 6 }), 200)) {
      const socket = new WebSocket(`${node.volt.http_address.replace("http", "ws")}/api`);
      await once(socket, "open");
      for (const frame of some) socket.send(frame);
      socket.close();
      await once(socket, "close");
    }
    await expect.poll(() => node.openCalls).toBe(0);
    expect(String(await contentOf(owner, await createFile(owner, "file", "after")))).toBe("after");
  });

  test("no frame of a tunnel harms its target, or the relay, whether it comes from a caller or from a node", async () => {
    const { node, relay, volt, owner } = await reach("relayed");
    const strings = fc.oneof(
      texts,
      fc.constantFrom(node.volt.id, relay.volt.id, tokenFor(node.owner, { tls: true }), tokenFor(node.owner)),
    );
    const onRelay = await guestOf(relay.volt);
    const file = await createFile(owner, "file", "whole");
    const first = { token: tokenFor(node.owner), targetDid: [node.volt.id] };
    for (const frames of sample(fc.array(messagesLike(InvokeRequestSchema, first, strings), { minLength: 3 }), 150))
      await callWith(onRelay, VoltAPI.method.invoke, frames, { count: 2, signal: AbortSignal.timeout(200) }).catch(
        () => {},
      );

    const invokeResponse = { payload: { case: "invokeResponse", value: {} } };
    for (const frames of sample(
      fc.array(messagesLike(ConnectRequestSchema, invokeResponse, strings), { minLength: 6 }),
      150,
    )) {
      const stream = await attachAs(onRelay.service(VoltAPI), {
        relayId: onRelay.identityId,
        mesh: true,
        tunnelControl: true,
      });
      const calling = callWith(onRelay, VoltAPI.method.invoke, [{ ...first, targetDid: [onRelay.identityId] }]).catch(
        () => {},
      );
      const { invokeId } = (await stream.read()).payload.value;
      for (const frame of frames)
        stream.post(
          frame.payload?.case === "invokeResponse"
            ? { payload: { ...frame.payload, value: { ...frame.payload.value, invokeId } } }
            : frame,
        );
      stream.end();
      await calling;
      stream.cancel();
    }
    expect(String(await contentOf(clientFor({ ...node.owner, volt }), file))).toBe("whole");
    await expect.poll(() => node.openCalls).toBe(0);
  });
});
