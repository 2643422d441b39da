import { readFileSync } from "node:fs";
import { dirname } from "node:path";

const calls = "write,pwrite64,writev,pwritev,ftruncate,fsync,fdatasync,openat,/^(mkdir|rename|unlink|symlink)";

/** For strace. Each sync is held back, so that an answer which does not wait for it comes first. */
export const tracingTo = (path) => [
  ...["-D", "-f", "-y", "-s", "0", "--seccomp-bpf", "-o", path, "-e", `trace=${calls}`, "-e", "status=successful"],
  ...["-e", "inject=fsync,fdatasync:delay_enter=15ms"],
];

/**
 * What a loss of power would take now, by the trace so far: files that were written since their last sync, and names
 * that were made since their folder's. Removing a name need not last, since what is left over is swept.
 */
export function unsyncedIn(tracePath, root) {
  const [data, names, lasting] = [new Set(), new Set(), new Set()];
  // Folders on disk are reached through their open handles.
  const handles = new Map();
  const real = (path) => path.replace(/^\/proc\/self\/fd\/(\d+)/, (_, handle) => handles.get(handle));
  for (const line of readFileSync(tracePath, "utf8").split("\n")) {
    const [, call = "", open] = /^\d+ +(\w+)\((?:\d+<([^>]*)>)?/.exec(line) ?? [];
    const paths = [...line.matchAll(/"([^"]+)"/g)].map(([, path]) => real(path));
    const [, handle, opened] = /= (\d+)<([^>]*)>/.exec(line) ?? [];
    if (handle) handles.set(handle, opened);
    if (/write|truncate/.test(call)) data.add(open);
    if (/sync/.test(call)) {
      data.delete(open);
      for (const name of names) if (dirname(name) === open && names.delete(name)) lasting.add(name);
    }
    // SQLite opens with O_CREAT also what exists.
    if (/mkdir|symlink|rename/.test(call) || (line.includes("O_CREAT") && !lasting.has(opened)))
      names.add(opened ?? paths.at(-1));
    if (/rename|unlink/.test(call)) {
      names.delete(paths[0]);
      lasting.delete(paths[0]);
      if (data.delete(paths[0]) && call.startsWith("rename")) data.add(paths[1]);
    }
  }
  return [...[...data].map((path) => `the bytes of ${path}`), ...[...names].map((path) => `the name ${path}`)].filter(
    (text) => text.includes(root),
  );
}
