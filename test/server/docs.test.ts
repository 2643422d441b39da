import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { checks } from "../../scripts/soak/checks.js";
import { defaultLimits } from "../../src/base/limits.js";
import { privileges } from "../../src/base/privileges.js";
import { newNode, tempDir } from "../support/nodes.js";
import { entry, run } from "../support/processes.js";

const read = (path) => readFileSync(path, "utf8");
const blocks = (path, language) =>
  [...read(path).matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs"))].map(([, text]) => text);

async function runScript(script) {
  const { dataDir } = await newNode({ host: "localhost" });
  const input = script.replace('"data/owner.json"', JSON.stringify(join(dataDir, "owner.json")));
  const { status, stdout, stderr } = await run(process.execPath, ["--input-type=module"], { input });
  expect(status, stderr).toBe(0);
  return stdout;
}

async function runCommands(commands) {
  const { dataDir } = await newNode({ dataDir: join(tempDir(), "data") });
  const script = commands.replaceAll("npx voltmesh", '"$NODE" "$ENTRY"');
  const { status, stdout, stderr } = await run("sh", ["-ec", script], {
    env: { NODE: process.execPath, ENTRY: entry, VOLTMESH_DATA: dataDir },
  });
  expect(status, stderr).toBe(0);
  return stdout;
}

test("the README's commands work", async () => {
  expect(await runCommands(blocks("README.md", "sh")[1])).toContain(read("README.md"));
});

test("the examples of documents work", async () => {
  expect(await runCommands(blocks("docs/documents.md", "sh")[0])).toContain('"door"\n"stairs"\nstate  undeclared\n');
  expect(await runScript(blocks("docs/documents.md", "js")[0])).toBe("hello\n");
});

test("the examples of secrets and transit keys work", async () => {
  const [secrets, transit] = await Promise.all(
    [0, 2].map((index) => runCommands(blocks("docs/secrets.md", "sh")[index])),
  );
  expect(secrets).toMatch(/shop\/db-password\ns3cret\n.*put version 1.*read version 1/s);
  expect(transit).toMatch(/\n2\ncard 4242$/);
});

test("the example of a database works", async () => {
  expect(await runCommands(blocks("docs/databases.md", "sh")[0])).toMatch(/00732 +120\n.*\nid,kwh\n00731,7.5\n$/);
});

test("the library's example works", async () => {
  expect(await runScript(blocks("docs/clients.md", "js")[0])).toBe("hello\n21.5\n");
});

test("the official client's example works", async () => {
  expect(await runScript(blocks("docs/clients.md", "js")[2])).toContain("db_driver: 'leveldb'");
});

test("the example of a service works", async () => {
  expect(await runScript(blocks("docs/services.md", "js")[2])).toBe("HELLO\n");
});

test("each privilege is in the manual", () => {
  expect(privileges.filter((privilege) => !read("docs/access.md").includes(`\`${privilege}\``))).toEqual([]);
});

test("each limit is in the manual, with its value", () => {
  const units = {
    "": 1,
    bytes: 1,
    KiB: 2 ** 10,
    MiB: 2 ** 20,
    ms: 1,
    s: 1000,
    min: 60_000,
    h: 3_600_000,
    days: 86_400_000,
  };
  const rows = [...read("docs/limits.md").matchAll(/^\| `(\w+)` \| ([\d,]+) ?(\w*) \|/gm)];
  expect(
    Object.fromEntries(rows.map(([, name, number, unit]) => [name, number.replaceAll(",", "") * units[unit]])),
  ).toEqual(defaultLimits);
});

test("the page of limits is what `npm run generate` writes", async () => {
  const { status, stdout, stderr } = await run(process.execPath, ["scripts/limits-page.js"]);
  expect(status, stderr).toBe(0);
  expect(read("docs/limits.md")).toBe(stdout);
});

test("each link between pages leads to a file", () => {
  const pages = [
    "README.md",
    ...readdirSync("docs")
      .filter((name) => name.endsWith(".md"))
      .map((name) => join("docs", name)),
  ];
  const targets = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https:)([^)#]+)/g)].map(([, link]) => join(dirname(page), link)),
  );
  expect(targets.length).toBeGreaterThan(pages.length);
  expect(targets.filter((target) => !existsSync(target))).toEqual([]);
});

test("each guarantee names a test or a check that exists, and each check has its guarantee", () => {
  const page = read("docs/security.md");
  const cited = [...page.matchAll(/`([\w/-]+)`: "([^"]+)"/g)];
  expect(cited.length).toBeGreaterThan(20);
  expect(cited.filter(([, file, name]) => !read(`test/${file}.test.ts`).includes(name)).map(([text]) => text)).toEqual(
    [],
  );
  const judged = ["run", "main"].flatMap((name) =>
    [...read(`scripts/soak/${name}.ts`).matchAll(/violations\.(\w+) =/g)].map(([, check]) => check),
  );
  judged.push(...read("scripts/soak/features.ts").match(/\w+(?=: (await )?\w+\(stage)/g));
  expect(new Set(page.match(/(?<=`)[a-z]+[A-Z]\w+(?=`)/g))).toEqual(new Set([...Object.keys(checks), ...judged]));
});
