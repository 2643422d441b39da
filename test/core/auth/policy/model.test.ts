// Random tree and sharing operations, some at once, against the model. VOLTMESH_SEED=n replays a seed's operations.
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Code, CopyResourceMode, PolicyDecision, VoltAPI } from "../../../../src/client/index.js";
import { create, createGroup, setMember, share } from "../../../support/calls.js";
import { clientFor, guestOf, newNode } from "../../../support/nodes.js";
import { actions, Model } from "./model.js";

const seeds = process.env.VOLTMESH_SEED
  ? [Number(process.env.VOLTMESH_SEED)]
  : [1, Math.floor(Math.random() * 2 ** 31)];
const [rounds, roundsPerRestart, roundsPerFullCheck] = [240, 80, 20];
const refusals = [
  Code.PermissionDenied,
  Code.NotFound,
  Code.AlreadyExists,
  Code.FailedPrecondition,
  Code.InvalidArgument,
];

function chooser(seed) {
  const numbers = fc.sample(fc.noBias(fc.nat()), { seed, numRuns: 50_000 });
  return (items) => items[numbers.pop() % items.length];
}

/** Mostly what the actor may do, since refusals change nothing; and the rest at random. */
function randomOperation(pick, model, people, group) {
  const { nodes } = model.state;
  const who = pick([...people, ...people.slice(1)]);
  const made = Object.keys(nodes).filter((id) => !nodes[id].fixed);
  const choose = (ids, action) => {
    const allowed = ids.filter((id) => model.may(who, action, id));
    return pick(allowed.length > 0 && pick([true, true, true, false]) ? allowed : ids);
  };
  const to = choose([...made, ...people], "create");
  const alias = pick(["a", "b", "c"]);
  const type =
    made.length < 6
      ? "create"
      : pick([
          "create",
          "create",
          "link",
          "link",
          "move",
          "move",
          "remove",
          "realias",
          "share",
          "share",
          "share",
          "share",
          "unshare",
          "member",
        ]);
  if (type === "create")
    return { type, who, to, id: `r${pick([...Array(24).keys()])}`, alias: pick([alias, undefined, undefined]) };
  const id = choose(made, { link: "read", realias: "write" }[type] ?? "delete");
  const from = pick(nodes[id].parents);
  if (type === "remove") return { type, who, id, from: pick([from, undefined]), recursive: pick([true, false]) };
  if (type === "member") return { type, who: people[0], subject: pick(people.slice(1)), isIn: pick([true, false]) };
  if (type === "share") {
    const rule = {
      subject: pick([...people.slice(1), group]),
      action: pick(actions),
      decision: pick(["permit", "permit", "permit", "deny"]),
      recursive: pick([true, true, false]),
    };
    const shared = pick([id, id, pick(people)]);
    return { type, who: pick([who, nodes[shared].owner, nodes[shared].owner]), id: shared, ...rule };
  }
  return { type, who, id, from, to, alias };
}

function perform(client, group, { type, id, from, to, alias, recursive, subject, action, decision, isIn }) {
  const api = client.service(VoltAPI);
  return {
    create: () => create(client, id, { id, parent: to, alias: alias ? [alias] : [] }),
    realias: () => api.saveResource({ resource: { id, alias: [alias] } }),
    link: () => api.copyResource({ resourceId: id, toResourceId: to, mode: CopyResourceMode.LINK }),
    move: () => api.moveResource({ resourceId: id, fromResourceId: from, toResourceId: to }),
    remove: () => api.deleteResource({ resourceId: id, parentId: from, recursive }),
    share: () => share(client, id, { identityId: subject }, action, { deny: decision === "deny", recursive }),
    unshare: () => api.deleteAccess({ resourceId: id }),
    member: () => setMember(client, group, { identityId: subject }, isIn),
  }[type]();
}

const ruleLine = (...parts) => parts.join(" ");

function viewOf({ state: { nodes, rules, members } }) {
  return {
    nodes: Object.fromEntries(
      Object.entries(nodes).map(([id, { owner, parents, alias }]) => [
        id,
        { owner, alias, parents: parents.toSorted() },
      ]),
    ),
    rules: rules
      .map(({ id, subject, action, decision, recursive }) => ruleLine(id, subject, action, decision, recursive))
      .sort(),
    members: members.toSorted(),
  };
}

/** The same, as the node tells it. */
async function observe(owner) {
  const api = owner.service(VoltAPI);
  const [{ resource }, { access }, { identity }, { descendant }] = await Promise.all([
    api.getResources({}),
    api.getAccess({}),
    api.getIdentities({ alias: { aliasType: "volt:group" } }),
    api.getResourceDescendants({ resourceId: owner.nodeId, includeResourceId: true }),
  ]);
  expect(descendant.map(({ id }) => id).sort(), "a walk finds each resource once").toEqual(
    resource.map(({ id }) => id).sort(),
  );
  const nodes = resource.map(async ({ id, owner, alias }) => {
    const { ancestor } = await api.getResourceAncestors({ resourceId: id, depth: 1 });
    return [id, { owner, alias: alias[0], parents: ancestor.map((parent) => parent.id).sort() }];
  });
  const lineOf = (rule) =>
    ruleLine(
      rule.resourceId,
      rule.subject.value,
      rule.access.split("-")[1],
      PolicyDecision[rule.decision].toLowerCase(),
      rule.recursive,
    );
  return {
    nodes: Object.fromEntries(await Promise.all(nodes)),
    rules: access.map(lineOf).sort(),
    members: identity.map((each) => each.resource.id).sort(),
  };
}

/** Each model that some order of the operations leads to, with the same ones refused as the node refused. */
function explanations(model, pending) {
  if (pending.length === 0) return [model];
  return pending.flatMap((first) => {
    const next = model.after(first.operation);
    return Boolean(next) === first.done
      ? explanations(
          next ?? model,
          pending.filter((other) => other !== first),
        )
      : [];
  });
}

async function checkDecisions(model, clients) {
  const ids = Object.keys(model.state.nodes);
  for (const client of clients) {
    const [who, api] = [client.identityId, client.service(VoltAPI)];
    const questions = ids.flatMap((id) => actions.map((action) => [id, action]));
    const answers = questions.map(async ([id, action]) => [
      id,
      action,
      (await api.canAccessResource({ resourceId: id, access: action })).decision === PolicyDecision.PERMIT,
    ]);
    expect(await Promise.all(answers)).toEqual(
      questions.map(([id, action]) => [id, action, model.may(who, action, id)]),
    );
    expect((await api.getResources({})).resource.map(({ id }) => id).sort()).toEqual(
      ids.filter((id) => model.may(who, "read", id)).sort(),
    );
  }
}

test.for(seeds)("the node and the model agree, from seed %i", { timeout: 120_000 }, async (seed) => {
  const pick = chooser(seed);
  let node = await newNode();
  let clients = [
    clientFor(node.owner),
    ...(await Promise.all(["a", "b", "c"].map((name) => guestOf(node.volt, name)))),
  ];
  const [group, people] = [await createGroup(clients[0], "group"), clients.map(({ identityId }) => identityId)];
  let model = Model.start(node.volt.id, people, group.identityId);
  const succeeded = new Set();

  for (let round = 1; round <= rounds; round++) {
    const operations = Array.from({ length: pick([1, 1, 2, 4]) }, () =>
      randomOperation(pick, model, people, group.identityId),
    );
    const outcomes = await Promise.all(
      operations.map(async (operation) => {
        const error = await perform(clients[people.indexOf(operation.who)], group, operation).then(
          () => undefined,
          (thrown) => thrown,
        );
        if (error) expect(refusals, error.message).toContain(error.code);
        else succeeded.add(operation.type);
        return { operation, done: !error, error: error?.message };
      }),
    );
    if (round % roundsPerRestart === 0) {
      await node.close();
      node = await newNode({ dataDir: node.dataDir });
      clients = clients.map(({ config }) => clientFor({ ...config, volt: node.volt }));
    }

    const [seen, candidates] = [await observe(clients[0]), explanations(model, outcomes)];
    const story = `round ${round}: ${JSON.stringify(outcomes, null, 1)}`;
    expect(candidates.length, `no order explains ${story}`).toBeGreaterThan(0);
    const next = candidates.find((candidate) => isDeepStrictEqual(viewOf(candidate), seen)) ?? candidates[0];
    expect(seen, story).toEqual(viewOf(next));

    // The promise itself, apart from how the model keeps it: moving what one does not own gives the mover nothing.
    const [{ operation, done }] = outcomes;
    if (
      outcomes.length === 1 &&
      done &&
      ["link", "move"].includes(operation.type) &&
      ![people[0], model.state.nodes[operation.id].owner].includes(operation.who)
    ) {
      const gained = Object.keys(next.state.nodes).flatMap((id) =>
        actions.filter((action) => next.may(operation.who, action, id) && !model.may(operation.who, action, id)),
      );
      expect(gained, story).toEqual([]);
    }
    model = next;
    if (round % roundsPerFullCheck === 0) await checkDecisions(model, clients.slice(1));
  }
  if (seed === 1) expect(succeeded.size, "each kind of operation succeeded at times").toBe(8);
});
