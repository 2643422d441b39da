import { lstatSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { folderWith, overLink } from "./files.js";
import { person } from "./people.js";

/** Each file's text by its path. A folder's path ends in "/". The sync's own state is left out. */
export function contentsOf(root, path = "", found = {}) {
  for (const name of readdirSync(join(root, path)).filter((each) => each !== ".voltmesh-sync")) {
    const inner = join(path, name);
    const stats = lstatSync(join(root, inner));
    if (stats.isDirectory()) contentsOf(root, inner, Object.assign(found, { [`${inner}/`]: "" }));
    else if (stats.isSymbolicLink()) found[inner] = `-> ${readlinkSync(join(root, inner))}`;
    else found[inner] = readFileSync(join(root, inner), "latin1");
  }
  return found;
}

/** A machine with a folder that it syncs with `remote`, over a link of its own. */
export async function machine(config, files = {}, { remote = "notes", env, ...linkOptions } = {}) {
  const [me, far] = [person(env), await overLink(config.volt, linkOptions)];
  writeFileSync(join(me.cwd, "volt.config.json"), JSON.stringify({ ...config, volt: far.volt }));
  const dir = join(folderWith({ "dir/": "" }, me.cwd), "dir");
  const args = (flags) => ["sync", "--both", "dir", remote, ...flags];
  folderWith(files, dir);
  return {
    ...me,
    dir,
    link: far.link,
    at: (path) => join(dir, path),
    save: (more) => folderWith(more, dir),
    contents: () => contentsOf(dir),
    start: (...flags) => me.launch(...args(flags)),
    attempt: (...flags) => me.run(args(flags)),
    /** One pass that must succeed. Gives its counts, and as `said` its stderr. */
    async sync(...flags) {
      const { status, stdout, stderr } = await me.run(args(["--json", ...flags]));
      expect(status, stderr).toBe(0);
      return { ...JSON.parse(stdout), said: stderr };
    },
    async watch() {
      const watching = me.launch(...args(["--watch"]));
      await watching.until("stderr", /Watching/);
      return watching;
    },
  };
}
