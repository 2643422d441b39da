import { expect, test } from "vitest";
import { VoltAPI } from "../../../src/client/index.js";
import { create, refused, share } from "../../support/calls.js";
import { reach } from "../../support/nodes.js";

const lists = { getAccess: "access", getSessions: "session", getIdentities: "identity" };
const idOf = (item) => item.id ?? item.resource.id;

async function pagesOf(api, method, filter, between = () => {}) {
  const pages = [];
  for (let pageToken = ""; pages.length === 0 || pageToken; await between()) {
    const answer = await api[method]({ ...filter, pageSize: 2, pageToken });
    pages.push(answer[lists[method]].map(idOf));
    pageToken = answer.nextPageToken;
  }
  return pages;
}

async function crowded() {
  const { owner, guest } = await reach("direct");
  const guests = [];
  for (const name of ["a", "b", "c", "d"]) guests.push(await guest(name));
  const things = [await create(owner, "one"), await create(owner, "two"), await create(guests[0], "own")];
  for (const id of things)
    for (const each of guests.slice(1))
      for (const action of ["read", "write", "delete"]) await share(owner, id, each, action);
  return { owner, guests, things };
}

test("the pages of rules, sessions and identities hold just what the whole list does", async () => {
  const { owner, guests, things } = await crowded();
  for (const [client, method, filter] of [
    [owner, "getAccess", {}],
    [owner, "getAccess", { resourceId: things[1] }],
    [owner, "getAccess", { identityDid: guests[1].identityId, access: "read" }],
    [guests[0], "getAccess", {}],
    [guests[1], "getAccess", { resourceId: things[0] }],
    [owner, "getSessions", {}],
    [owner, "getIdentities", {}],
  ]) {
    const api = client.service(VoltAPI);
    const whole = await api[method](filter);
    const pages = await pagesOf(api, method, filter);
    expect(whole.nextPageToken).toBe("");
    expect(pages.length).toBeGreaterThan(1);
    expect(pages.filter(({ length }) => length === 0 || length > 2)).toEqual([]);
    const order = (ids) => (method === "getAccess" ? ids.sort() : ids);
    expect(order(pages.flat())).toEqual(order(whole[lists[method]].map(idOf)));
  }
});

test("deleting what a page held skips nothing, and a token is good for its own request alone", async () => {
  const { owner } = await crowded();
  const api = owner.service(VoltAPI);
  const all = (await pagesOf(api, "getAccess", { access: "read" })).flat();
  const { nextPageToken: pageToken } = await api.getAccess({ pageSize: 2 });
  await refused(api.getAccess({ access: "read", pageToken }), "InvalidArgument", "page_token");
  await refused(api.getSessions({ pageToken }), "InvalidArgument", "page_token");

  const doomed = all.filter((_, index) => index % 2 === 1);
  const deleteNext = () => doomed.length > 0 && api.deleteAccess({ id: doomed.shift() });
  expect((await pagesOf(api, "getAccess", { access: "read" }, deleteNext)).flat()).toEqual(all);
});
