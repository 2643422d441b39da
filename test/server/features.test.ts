// A kind of resource is one value, and one line in the server's list.
import { expect, onTestFinished, test } from "vitest";
import { FileAPI } from "../../src/client/index.js";
import { defineFeature } from "../../src/core/feature.js";
import { jsonTable } from "../../src/core/store/table.js";
import { methodPath } from "../../src/rpc/route.js";
import { features } from "../../src/server/features.js";
import { checkFolder } from "../../src/server/index.js";
import { create, refused } from "../support/calls.js";
import { methodTable } from "../support/methods.js";
import { reach } from "../support/nodes.js";

function addFeature(feature) {
  features.push(feature);
  onTestFinished(() => void features.pop());
}

test("a feature brings its kind, its hook and its check, and is handed only what it names", async () => {
  const counters = jsonTable("counters");
  const seen = { checked: [] };
  addFeature(
    defineFeature({
      needs: ["tree"],
      kinds: [{ kind: "test:counter", label: "counter", role: "other" }],
      open(parts) {
        seen.parts = Object.keys(parts);
        parts.tree.onChange((tx, { after }) => after && tx.put(counters, after.id, 0), ["test:counter"]);
        return { routes: [] };
      },
      async check({ inspection }) {
        for await (const [id] of inspection.records(counters)) seen.checked.push(id);
      },
    }),
  );
  const { node, owner } = await reach("direct");
  const resourceId = await create(owner, "counter", { kind: ["test:counter"] });
  await create(owner, "plain");
  expect((await owner.service(FileAPI).getFile({ resourceId })).file.isSpecial).toBe(true);
  await refused(owner.files.upload(resourceId, Buffer.from("x")), "FailedPrecondition", "is not a file");
  await node.close();
  expect((await checkFolder(node.dataDir)).faults).toEqual([]);
  expect(seen).toEqual({ parts: ["tree"], checked: [resourceId] });
});

test("a narrowed token may call the methods that ask the policy about a resource, and no others", async () => {
  const services =
    /\.(File|Folder|FolderSync|Version|Tree|Wire|Message|Sync|Document|Secret|Transit|Web|Login|Sqlite\w+|DataView)API\/(?!\w*Consumer$)/;
  const methods = /\/((Get|Save|Delete|Copy)Resource\w*|Forward|SaveDatabase)$/;
  const forSessions = (await methodTable()).filter(({ access }) => access !== "anyone");
  const paths = (routes) => routes.map(({ method }) => methodPath(method));
  expect(paths(forSessions.filter(({ allowsNarrowed }) => allowsNarrowed))).toEqual(
    paths(forSessions).filter((path) => services.test(path) || methods.test(path)),
  );
});
