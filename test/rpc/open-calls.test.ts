import { expect, test } from "vitest";
import { VoltAPI } from "../../src/client/index.js";
import { OpenCalls } from "../../src/rpc/open-calls.js";
import { all, create, createWire, refused, share } from "../support/calls.js";
import { reach } from "../support/nodes.js";

test("a change runs only the checks that read the changed resource, and those that have not run yet", () => {
  const [calls, ran] = [new OpenCalls(), []];
  const reading = (id) => () => {
    ran.push(id);
    calls.noteRead(id);
  };
  const [a, b] = ["a", "b"].map((id) => ({ checks: [reading(id)], abort() {} }));
  const after = (...ids) => {
    ran.length = 0;
    calls.recheckFor(ids);
    return ran.toSorted();
  };
  for (const call of [a, b]) calls.add(call);
  expect([after("x"), after("x"), after("b", "b"), calls.size]).toEqual([["a", "b"], [], ["b"], 2]);

  a.checks.push(reading("c"));
  a.onNewCheck();
  expect([after("x"), after("c"), after("x")]).toEqual([["a", "c"], ["a", "c"], []]);
  calls.delete(a);
  expect([after("a", "b", "c"), calls.size]).toEqual([["b"], 1]);
});

test("a subscription ends when a distant ancestor leaves the shared folder, also after it has moved", async () => {
  const { owner, guest } = await reach("direct");
  const bob = await guest("bob");
  const move = (resourceId, toResourceId) => owner.service(VoltAPI).moveResource({ resourceId, toResourceId });
  const shared = await create(owner, "shared");
  const [first, second] = [
    await create(owner, "first", { parent: shared }),
    await create(owner, "second", { parent: shared }),
  ];
  const inner = await create(owner, "inner", { parent: first });
  const wire = await createWire(owner, inner);
  await share(owner, shared, bob, "read");
  const ended = refused(all(await bob.wires.subscribe(wire)), "PermissionDenied");

  await move(inner, second);
  await move(first, owner.identityId);
  await move(second, owner.identityId);
  await ended;
});
