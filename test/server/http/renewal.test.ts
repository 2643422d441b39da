import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith } from "../../support/files.js";
import { ask, certificate } from "../../support/http.js";
import { tempDir } from "../../support/nodes.js";
import { serve } from "../../support/processes.js";

test("the HTTP port takes a renewed certificate, and keeps the old one while the new is incomplete", async (context) => {
  const [old, renewed] = [await certificate(context), await certificate(context)];
  const folder = folderWith(old);
  const node = await serve(tempDir(), ["--http-cert", join(folder, "cert"), "--http-key", join(folder, "key")]);
  const trusts = ({ cert }) => ask(node.volt.http_address, "/discover", { ca: cert }).then(Boolean, () => false);

  writeFileSync(join(folder, "cert"), renewed.cert);
  await node.until("stderr", /must be a certificate and its key.*keeps its earlier certificate/);
  rmSync(join(folder, "key"));
  await node.until("stderr", /(keeps its earlier certificate[\s\S]*){2}/);
  expect([await trusts(old), await trusts(renewed)]).toEqual([true, false]);

  writeFileSync(join(folder, "key"), renewed.key);
  await node.until("stderr", /renewed certificate/);
  expect([await trusts(old), await trusts(renewed)]).toEqual([false, true]);
});
