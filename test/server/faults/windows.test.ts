// Windows itself is not run. These hold the node to rules of Windows that Linux can be made to imitate.
import { constants, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { windowsCommand } from "../../../src/apps/cli/secrets/windows-command.js";
import { FolderAPI } from "../../../src/client/index.js";
import { drain } from "../../support/calls.js";
import { intercept, systemError } from "../../support/file-system.js";
import { folderWith, link, startUpload, write } from "../../support/files.js";
import { reach, tempDir } from "../../support/nodes.js";

const { O_APPEND, O_RDWR, O_WRONLY } = constants;

/** A handle that is not open for writing cannot be synced or dated, and one for appending cannot be truncated. */
function imitateWindows() {
  const { platform } = process;
  Object.defineProperty(process, "platform", { value: "win32" });
  onTestFinished(() => void Object.defineProperty(process, "platform", { value: platform }));
  const refuse = () => Promise.reject(systemError("EPERM"));
  intercept("open", async (open, path, flags = "r", mode) => {
    const handle = await open(path, flags, mode);
    const isNumber = typeof flags === "number";
    if (isNumber ? !(flags & (O_WRONLY | O_RDWR)) : flags === "r")
      Object.assign(handle, { sync: refuse, datasync: refuse, utimes: refuse });
    if (isNumber && flags & O_APPEND) handle.truncate = refuse;
    return handle;
  });
}

test("under Windows' rules for handles, a linked folder takes each kind of write", async () => {
  const { owner } = await reach("direct");
  const disk = tempDir();
  const resourceId = await link(owner, disk);
  const folders = owner.service(FolderAPI);
  const folder = { case: "folder", value: true };
  imitateWindows();

  await write(owner, resourceId, "new/file", "one");
  await owner.files.append({ resourceId, filePath: "new/file" }, " two");
  expect(readFileSync(join(disk, "new/file"), "utf8")).toBe("one two");
  const { send, stream } = await startUpload(owner, {
    resourceId,
    filePath: "new/file",
    streamingMode: true,
    truncate: true,
  });
  await send("three");
  await send(" four");
  stream.end();
  await drain(stream);
  expect(readFileSync(join(disk, "new/file"), "utf8")).toBe("three four");

  await folders.saveEntry({ resourceId, filePath: "made", make: folder, modified: 5000n });
  await folders.saveEntry({ resourceId, filePath: "new/file", modified: 6000n });
  await folders.saveEntry({ resourceId, filePath: "new", make: folder, modified: 7000n });
  expect(["made", "new/file", "new"].map((path) => Math.floor(statSync(join(disk, path)).mtimeMs))).toEqual([
    5000, 6000, 7000,
  ]);
  await folders.deleteEntry({ resourceId, filePath: "new/file" });
  expect(statSync(join(disk, "new/file"), { throwIfNoEntry: false })).toBeUndefined();
});

test("on Windows a batch file is found by PATHEXT and run by cmd.exe, and another program directly", () => {
  const first = folderWith({ "my tools/npm": "", "my tools/npm.cmd": "", "my tools/node.exe/": "" });
  const second = folderWith({ "npm.exe": "", "node.exe": "" });
  const env = { PATH: `"${first}/my tools";;${second}`, PATHEXT: ".EXE;.CMD", ComSpec: "shell.exe" };
  expect(windowsCommand("node", ["100%"], env)).toEqual({ program: join(second, "node.exe"), args: ["100%"] });
  expect(windowsCommand("absent", [], env)).toEqual({ program: "absent", args: [] });
  const words = ["run", "", "a & b", 'say "hi" | more', "C:\\dir\\", "a=b"];
  const line = String.raw`"${first}/my tools/npm.cmd" run "" "a & b" "say ""hi"" | more" "C:\dir\\" "a=b"`;
  for (const name of ["npm", "npm.cmd", `${first}/my tools/npm`])
    expect(windowsCommand(name, words, env)).toEqual({
      program: "shell.exe",
      args: ["/d", "/v:off", "/s", "/c", `"${line}"`],
      isVerbatim: true,
    });
  for (const word of ["%SECRET%", "a\nb"])
    expect(() => windowsCommand("npm", [word], env)).toThrow("cmd.exe would not");
});
