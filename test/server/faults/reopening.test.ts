import { expect, onTestFinished, test, vi } from "vitest";
import { ContentStore } from "../../../src/apis/files/content/content-store.js";
import { Store } from "../../../src/core/store/store.js";
import { everything } from "../../../src/core/store/table.js";
import { all, contentOf, createFile, refused } from "../../support/calls.js";
import { connectionOf, connectSites, newSite } from "../../support/documents.js";
import { intercept } from "../../support/file-system.js";
import { withStore } from "../../support/folders.js";
import { clientFor, newNode, tempDir } from "../../support/nodes.js";
import { logged } from "../../support/relays.js";

function spyOn(object, name) {
  const spy = vi.spyOn(object, name);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

/** A node whose store can be closed and opened, as it is after a failed commit. */
async function fragile(start, settings) {
  const opened = spyOn(Store, "open");
  const started = await start(settings);
  const { database } = await opened.mock.results[0].value;
  return { started, shut: () => database.level.close(), reopen: () => database.level.open() };
}

/** The cache would hide that the store is closed. */
const uncached = { recordCacheBytes: 1 };

test("the periodic recheck outlasts a closed store", async () => {
  const relay = await newNode({ relay: "open" });
  const {
    started: node,
    shut,
    reopen,
  } = await fragile(newNode, { via: [relay.volt], limits: { ...uncached, recheckMs: 20 } });
  await node.attached();
  await shut();
  await expect.poll(() => logged(node, "could not be renewed")).toBeGreaterThan(0);
  await reopen();
  await clientFor(node.owner).resources.get("/");
});

test("a call that arrives while the store is reopened waits for it", async () => {
  const opened = spyOn(Store, "open");
  const node = await newNode({ limits: uncached });
  const store = await opened.mock.results[0].value;
  const { level } = store.database;
  const owner = clientFor(node.owner);
  const { id } = await owner.resources.get("/");
  const write = () => store.write((tx) => tx.put(everything, "!test!key", Buffer.of(1)));
  spyOn(store.database, "commit").mockRejectedValueOnce(new Error("no commit"));
  await expect(write()).rejects.toThrow("no commit");
  const open = level.open.bind(level);
  let answer = Promise.resolve();
  spyOn(level, "open").mockImplementationOnce(async () => {
    let isAnswered = false;
    answer = owner.resources.get(id).finally(() => (isAnswered = true));
    answer.catch(() => {});
    await expect.poll(() => isAnswered || node.openCalls > 0).toBe(true);
    await open();
  });
  await write();
  expect((await answer).id).toBe(id);
});

test("a Connect stream can end while the store is closed", async () => {
  const { started: node, shut, reopen } = await fragile(newNode, { limits: uncached });
  const owner = clientFor(node.owner);
  await owner.connect({ subscribeResourceEvents: true });
  await shut();
  owner.close();
  await expect.poll(() => logged(node, "presence was not announced")).toBe(1);
  await reopen();
});

test("a synapse connection can break while the store is closed", async () => {
  const { started: here, shut, reopen } = await fragile(newSite, { limits: uncached });
  const there = await newSite();
  const id = await connectSites(here, there);
  await here.doc.set("$.m.key", "value");
  await expect.poll(() => there.doc.get("$.m.key").catch(() => {})).toBe("value");
  await shut();
  await there.node.close();
  await expect.poll(() => logged(here.node, "synapse connection was not announced")).toBeGreaterThan(0);
  await reopen();
  await expect.poll(async () => (await connectionOf(here.owner, id)).lastError).toBeTruthy();
});

test("an append that meets a closed store fails, and leaves the file to the next", async () => {
  const { started: node, shut, reopen } = await fragile(newNode, { limits: uncached });
  const owner = clientFor(node.owner);
  const file = await createFile(owner, "log", "one");
  const { open } = ContentStore.prototype;
  const opening = spyOn(ContentStore.prototype, "open").mockImplementationOnce(async function (...args) {
    await shut();
    return open.apply(this, args);
  });
  await refused(owner.files.append(file, " lost"), "Unavailable");
  expect(opening).toHaveBeenCalled();
  await reopen();
  await owner.files.append(file, " two");
  expect(String(await contentOf(owner, file))).toBe("one two");
});

test("content that is opened as the store closes is read", async () => {
  const { started: node, shut, reopen } = await fragile(newNode);
  const owner = clientFor(node.owner);
  const file = await createFile(owner, "file", "text");
  const undo = intercept("open", async (open, ...args) => {
    if (!args[0].includes("/content/")) return open(...args);
    undo();
    await shut();
    return open(...args);
  });
  expect(String(await contentOf(owner, file))).toBe("text");
  await reopen();
});

test("a scrub follows the manifest that a reopening has replaced", () =>
  withStore(tempDir(), async ({ database }) => {
    const undo = intercept("readFile", async (readFile, path) => {
      const bytes = await readFile(path);
      undo();
      expect(path).toMatch(/CURRENT$/);
      await database.reopen(() => {});
      return bytes;
    });
    await database.scrub(new AbortController().signal);
  }));

test("a scan that a reopening cuts off is UNAVAILABLE", () =>
  withStore(tempDir(), async (store) => {
    const scan = store.scan(everything, { prefix: "" });
    await scan.next();
    await store.database.reopen(() => {});
    await refused(all(scan), "Unavailable");
  }));
