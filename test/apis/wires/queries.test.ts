import { expect, test } from "vitest";
import { fleetOf, join, MessageAPI, PolicyDecision, queryFleet, SsiAPI, VoltAPI } from "../../../src/client/index.js";
import { all, createWire, refused, setParameters, share } from "../../support/calls.js";
import { clientFor, code, guestOf, movableClock, newNode, reach, ways } from "../../support/nodes.js";
import { attachedNode } from "../../support/relays.js";
import { attributesOf, produce, storedWire, textOf, upTo } from "../../support/wires.js";

const ask = (client, request) => all(client.service(MessageAPI).queryWires(request));
const textsOf = async (client, request) =>
  (await ask(client, request)).flatMap(({ matches }) => matches.map(({ message }) => textOf(message)));
const briefly = (events) =>
  events.flatMap(({ kind, node, message, error }) =>
    kind === "match" ? textOf(message) : kind === "failed" ? `${node.display_name}: ${error.message}` : [],
  );

test.for(ways)("%s, a node chooses wires and filters their messages, in the order of their times", async (way) => {
  const advance = movableClock();
  const { owner, guest } = await reach(way, { now: Date.now });
  const [app, db] = [
    await storedWire(owner, { site: "north" }, { name: "log.app" }),
    await storedWire(owner, {}, { name: "log.db" }),
  ];
  await createWire(owner);
  const lines = [
    '{"level":"error","cpu":{"load":0.95}}',
    "plain ERROR",
    '{"level":"info","cpu":{"load":"10"}}',
    '{"level":"error","cpu":{"load":0.1}}',
  ];
  const times = [];
  for (const [index, line] of lines.entries()) {
    times.push(BigInt(Date.now()));
    await produce(owner, index % 2 ? db : app, [line]);
    advance(5000);
  }
  for (const [request, indexes] of [
    [{}, [0, 1, 2, 3]],
    [{ name: ["*.db", "none"] }, [1, 3]],
    [{ attribute: attributesOf({ site: "no*" }) }, [0, 2]],
    [{ attribute: [{ attributeId: "absent" }] }, []],
    [{ since: times[1], until: times[3] }, [1, 2]],
    [{ pattern: "ERROR" }, [1]],
    [{ pattern: 'error"?(,|$)', ignoreCase: true }, [0, 1, 3]],
    [{ where: ["level=error", "cpu.load >= 0.9"] }, [0]],
    [{ where: ["cpu.load>2"] }, [2]],
    [{ where: ["level!=error"] }, [2]],
    [{ where: ["constructor.name=Object"] }, []],
    [{ last: 2, pattern: "level" }, [2, 3]],
    [{ dryRun: true }, []],
    [{ count: true }, []],
  ])
    expect(await textsOf(owner, request), Object.keys(request).join()).toEqual(indexes.map((index) => lines[index]));
  expect(await textsOf(owner, { fields: ["cpu.load", "none"], last: 1 })).toEqual(['{"cpu.load":0.1}']);
  expect((await ask(owner, { count: true, pattern: "error" })).at(-1).count).toBe(2n);
  expect((await ask(owner, { dryRun: true, since: times[1] }))[0].wires).toMatchObject([
    { name: "log.app", messages: 1n },
    { name: "log.db", messages: 2n },
  ]);
  await refused(ask(owner, { pattern: "(" }), "InvalidArgument", "RE2");
  await refused(ask(owner, { where: ["level"] }), "InvalidArgument", "level=error");

  const bob = await guest();
  await share(owner, db, bob, "subscribe");
  expect(await textsOf(bob, {})).toEqual([lines[1], lines[3]]);
  const following = bob.service(MessageAPI).queryWires({ follow: true });
  await following.next();
  await share(owner, db, bob, "subscribe", { deny: true });
  await refused(all(following), "PermissionDenied");
});

test("the last matches are found however far back they lie", async () => {
  const { owner } = await reach("direct");
  await produce(owner, await storedWire(owner), upTo(20_000));
  expect(await textsOf(owner, { last: 3, pattern: "^1?7$" })).toEqual(["7", "17"]);
  expect(await textsOf(owner, { last: 3, pattern: "000$" })).toEqual(["17000", "18000", "19000"]);
});

test("a fleet answers an operator whom it trusts by DID or by credential, and names the node that does not", async () => {
  const advance = movableClock();
  const relay = await newNode({ relay: "closed", now: Date.now });
  const [operator, contact] = [await guestOf(relay.volt, "operator"), { ...relay.volt, challenge_code: code }];
  const settings = { a: { trust: [operator.identityId] }, b: { limits: { registrySyncMs: 50 } }, c: {} };
  const owners = {};
  for (const [name, more] of Object.entries(settings)) {
    owners[name] = clientFor((await attachedNode([contact], { name, now: Date.now, ...more })).owner);
    await storedWire(owners[name], {}, { alias: ["w"] });
  }
  for (const [index, name] of [..."babac"].entries()) {
    await produce(owners[name], "@w", [`${name}${index}`]);
    advance(1000);
  }

  const issuer = clientFor(relay.owner).service(SsiAPI);
  const { json } = await issuer.saveCredential({
    verifiableCredential: { type: ["Operator"], subjectJson: JSON.stringify({ id: operator.identityId }) },
  });
  await setParameters(clientFor(relay.owner), { enableDidRegistry: true });
  const uplink = { "volt:relay-target-id": relay.volt.id, "volt:relay-sync-did-registry": true };
  await owners.b.service(VoltAPI).addRelay({ resource: { attribute: attributesOf(uplink) } });
  await expect.poll(() => owners.b.service(SsiAPI).resolveDID({ did: relay.volt.id })).toBeDefined();
  const subject = { case: "credentialLookup", value: `$[?@.issuer == '${relay.volt.id}']` };
  const rule = { resourceId: owners.b.nodeId, subject, decision: PolicyDecision.PERMIT, recursive: true };
  await owners.b
    .service(VoltAPI)
    .saveAccess({ accessList: ["authenticate", "subscribe"].map((access) => ({ ...rule, access })) });

  const config = { ...operator.config, credential: { ...operator.config.credential, vc: [JSON.parse(json)] } };
  const nodes = await fleetOf(config);
  const query = async (request, options) => briefly(await all(queryFleet(config, nodes, request, options)));
  const refusal = expect.stringMatching(`^c: .*--trust ${operator.identityId}`);
  expect(await query({}, { sort: true })).toEqual([refusal, "b0", "a1", "b2", "a3"]);
  expect(await query({ last: 3 })).toEqual([refusal, "a1", "b2", "a3"]);

  const heard = [];
  for await (const event of queryFleet(config, nodes, { follow: true, last: 1 })) {
    if (event.kind !== "match") continue;
    if (heard.push(textOf(event.message)) === 3) break;
    await produce(owners[heard.length === 1 ? "b" : "a"], "@w", ["new"]);
  }
  expect(heard).toEqual(["a3", "new", "new"]);

  // Trust gives wires to read, and nothing else.
  const visitor = clientFor(
    (await join({ credential: { key: config.credential.key }, volt: owners.a.config.volt })).config,
  );
  await refused(visitor.resources.get("@w"), "PermissionDenied");
  await refused(visitor.wires.producer("@w"), "PermissionDenied");
  await setParameters(owners.a, { trustedOperators: [] });
  expect(await textsOf(visitor, {})).toEqual([]);
  await refused(
    setParameters(owners.a, { trustedOperators: ["did:volt:00000000-0000-4000-8000-000000000000"] }),
    "InvalidArgument",
    "derived",
  );
});
