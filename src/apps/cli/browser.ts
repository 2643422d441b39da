import { spawn } from "node:child_process";
import { mkdtemp, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

const openers: Partial<Record<string, string[]>> = {
  darwin: ["open"],
  win32: ["rundll32", "url.dll,FileProtocolHandler"],
};

/** Passes the URL in a private file, since other users of the machine can read a program's arguments. */
export async function openInBrowser(url: string): Promise<void> {
  const page = join(await mkdtemp(join(tmpdir(), "voltmesh-")), "open.html");
  await writeFile(
    page,
    `<!doctype html><meta http-equiv="refresh" content="0; url=${url.replace(/[&"]/g, (char) => `&#${char.charCodeAt(0)};`)}">\n`,
  );
  const [opener = "xdg-open", ...args] = openers[process.platform] ?? [];
  spawn(opener, [...args, page], { stdio: "ignore", detached: true })
    .on("error", () => {})
    .unref();
}
