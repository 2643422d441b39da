import { createHash } from "node:crypto";
import { lstatSync, mkdirSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { FileAPI, FolderAPI, VoltAPI } from "../../src/client/index.js";
import { all } from "./calls.js";
import { forwarder } from "./forwarder.js";
import { tempDir } from "./nodes.js";

export const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** The paths of the files in a node's content folder. */
export const contentFiles = (dataDir) =>
  readdirSync(join(dataDir, "content"), { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name));

/** A folder with these files. A path that ends in "/" is a folder. */
export function folderWith(files, root = tempDir()) {
  for (const [path, content] of Object.entries(files)) {
    mkdirSync(path.endsWith("/") ? join(root, path) : dirname(join(root, path)), { recursive: true });
    if (!path.endsWith("/")) writeFileSync(join(root, path), content);
  }
  return root;
}

/** All that a transfer should keep of each entry below a folder. */
export function snapshot(root, path = "", found = {}) {
  for (const name of readdirSync(join(root, path))) {
    const [inner, full] = [join(path, name), join(root, path, name)];
    const stats = lstatSync(full, { bigint: true });
    const mode = (stats.mode & 0o777n).toString(8);
    if (stats.isSymbolicLink()) found[inner] = `-> ${readlinkSync(full)}`;
    else found[inner] = stats.isFile() ? `${mode} ${stats.mtimeMs} ${sha256(readFileSync(full))}` : mode;
    if (stats.isDirectory()) snapshot(root, inner, found);
  }
  return found;
}

export async function link(client, store, { mirror = false, name = "disk", parent } = {}) {
  const request = { create: true, createInParentId: parent, resource: { name, store } };
  return (await client.service(VoltAPI)[mirror ? "saveMirroredLink" : "saveSymbolicLink"](request)).resource.id;
}

export async function read(client, resourceId, filePath) {
  return String(Buffer.from((await client.service(FileAPI).getFileContent({ resourceId, filePath })).content));
}

export function write(client, resourceId, filePath, text) {
  return client.service(FileAPI).setFileContent({ resourceId, filePath, content: Buffer.from(text) });
}

export async function describeFile(client, resourceId, filePath) {
  return (await client.service(FileAPI).getFile({ resourceId, filePath })).file;
}

export async function pathsIn(client, resourceId, filePath) {
  const batches = await all(client.service(FolderAPI).listEntries({ resourceId, filePath }));
  return batches.flatMap(({ entries }) => entries.map((entry) => entry.filePath));
}

export const usageOf = (client) => client.service(FolderAPI).getUsage({});
export const sourceOf = (bytes) => ({ size: bytes.length, sha256: sha256(bytes), read: (at) => bytes.subarray(at) });
export const resumably = (bytes) => ({
  resumable: true,
  expected: { size: BigInt(bytes.length), sha256: sha256(bytes) },
});

/** An open upload. `send` resolves to the answer that acknowledges its block. */
export async function startUpload(client, start, options) {
  const stream = await client.service(FileAPI).uploadFile(options);
  stream.post({ payload: { case: "start", value: start } });
  const first = await stream.read();
  let sent = 0;
  async function send(block) {
    stream.post({ payload: { case: "block", value: Buffer.from(block) } });
    sent++;
    for (;;) {
      const answer = await stream.read();
      if (answer.ack >= sent) return answer;
    }
  }
  return { stream, first, send };
}

/** Sends content, and tells how many of its bytes that took. */
export async function bytesToSend(client, target, content, options) {
  let total = 0;
  const onProgress = (_position, bytes) => {
    total += bytes;
  };
  await client.files.send(target, sourceOf(content), { ...options, onProgress });
  return total;
}

/** A node's contact, by way of a link that a test can cut. */
export async function overLink(volt, options) {
  const link = await forwarder((volt.relay ?? volt).address, options);
  const { address } = link;
  return { link, volt: volt.relay ? { ...volt, relay: { ...volt.relay, address } } : { ...volt, address } };
}
