import fc from "fast-check";
import { expect, test } from "vitest";
import { SqliteDatabaseAPI } from "../../../src/client/index.js";
import { createFile, refused, share } from "../../support/calls.js";
import { column, newDatabase } from "../../support/databases.js";
import { reach } from "../../support/nodes.js";
import { seed } from "../../support/seeds.js";

async function stage() {
  const { owner, guest } = await reach("direct");
  const db = await newDatabase(owner);
  const load = (content, options) =>
    owner.databases.importCsv(db, "t", [Buffer.from(content)], { replace: true, ...options });
  const rows = (sql = "SELECT * FROM t") => owner.databases.query(db, sql);
  return { owner, guest, db, load, rows };
}

const utf16 = (text) => Buffer.from(text, "utf16le");

test("one table comes out the same, however it was saved", async () => {
  const { load, rows } = await stage();
  const commas = 'id,city,price\n00731,"Köln €",1234.5\n12,"a ""b"", c",-2\n';
  const tabs = 'id\tcity\tprice\r\n00731\tKöln €\t1234.5\r\n12\ta "b", c\t-2\r\n';
  const semicolons = 'id;city;price\n00731;Köln €;1.234,5\n12;"a ""b"", c";-2';
  const files = {
    commas,
    tabs,
    semicolons,
    "a BOM": `\ufeff${commas}`,
    "UTF-16": utf16(`\ufeff${tabs}`),
    "UTF-16 with no BOM": utf16(tabs),
    "big-endian UTF-16": utf16(`\ufeff${tabs}`).swap16(),
    "Windows-1252": Buffer.from(semicolons.replace("€", "\x80"), "latin1"),
    "mixed line ends": commas.replace("\n", "\r\n").replace(/\n$/, "\r\n"),
    "carriage returns": commas.replaceAll("\n", "\r"),
    "empty rows": `\n${commas.replaceAll("\n", "\n\n,,\n")}`,
    "a title": `Prices\nas of today\n\n${semicolons}`,
    "a padded title": `Prices;;;;\n;;;;\n${semicolons.replaceAll("\n", ";;\n")};;`,
    "a title with a comma": `Prices, March\n${commas}`,
    "a title with quotes": `"Prices" of March\n${commas}`,
    "Excel's hint": `sep=;\n${semicolons}`,
    thousands: commas.replace("1234.5", '"1,234.5"'),
    "spaces between thousands": semicolons.replace("1.234", "1\u00a0234").replace("-2", "−2"),
    "a space after each comma": commas.replace(/,(?![ "])/g, ", ").replace('"Köln €"', " Köln €"),
    "quoted decimal commas": commas.replace("1234.5", '"1234,5"'),
  };
  for (const [name, content] of Object.entries(files)) {
    await load(content).catch(({ message }) => expect.fail(`${name}: ${message}`));
    expect(await rows(), name).toEqual([
      { id: "00731", city: "Köln €", price: 1234.5 },
      { id: "12", city: 'a "b", c', price: -2 },
    ]);
  }
});

test("a column is of numbers only if every cell can be stored as it is written", async () => {
  const { load, rows } = await stage();
  for (const [cells, stored] of [
    [
      ["1", "", " 2 "],
      [1, null, 2],
    ],
    [
      ["1", "2.5", "1e-3"],
      [1, 2.5, 0.001],
    ],
    [["9007199254740993"], [9007199254740993n]],
    [["89490200001234567890"]],
    [["+4930123", "5"]],
    [["12E3", "45E1"]],
    [["9007199254740993", "0.5"]],
    [["0.12345678901234567891"]],
    [["1.5", "2,5"]],
    [["31.12.2026"]],
    [[...Array(30_000).fill("7"), "007"]],
  ]) {
    await load(`k\tv\n${cells.map((cell) => `x\t${cell}`).join("\n")}`);
    expect((await rows()).map(({ v }) => v)).toEqual(stored ?? cells);
  }
  const gaps = "v\n1\n2\nn/a\n";
  expect((await load(gaps)).notes).toEqual([expect.stringMatching(/"v" is text, since it has "n\/a"; --null/)]);
  await load(gaps, { nullTexts: ["n/a"] });
  expect(await rows()).toEqual([{ v: 1 }, { v: 2 }, { v: null }]);
  await refused(load("v\n00731\n", { replace: false }), "InvalidArgument", "a column of numbers");
  await load("a,A,,b c\nx,2,3,4\ny\n");
  expect(await rows()).toEqual([
    { a: "x", A_2: 2, column3: 3, "b c": 4 },
    { a: "y", A_2: null, column3: null, "b c": null },
  ]);
});

test("what is ambiguous names its cause and its flag, changes nothing, and works with that flag", async () => {
  const { load, rows } = await stage();
  for (const [content, problem, options, expected] of [
    ["a;b\nx;1,234\n", /"b" has "1,234".*--decimal/, { decimal: "," }, { a: "x", b: 1.234 }],
    ["a;b\nx;1.234\n", /--decimal/, { decimal: "," }, { a: "x", b: 1234 }],
    ["a;b,c\nx;y,z\n", /commas or by semicolons.*--delimiter/, { delimiter: ";" }, { a: "x", "b,c": "y,z" }],
    ["x,1\ny,2\n", /row 1 has numbers.*--no-header/, { noHeader: true }, { column1: "x", column2: 1 }],
    ["v\n1,5\n2,5\n", /--delimiter/, { delimiter: ";" }, { v: 1.5 }],
    ["a,b\nx,y\nx,y,z\nx,y\n", /row 3 has 3 cells/, { delimiter: ";" }, { "a,b": "x,y" }],
    ["Report,7\na,b\nx,y\n", /--skip/, { skipRows: 1 }, { a: "x", b: "y" }],
    [Buffer.concat([Buffer.from("a\nü\n"), Buffer.of(0xfc)]), /--encoding/, { encoding: "windows-1252" }, { a: "Ã¼" }],
    ['a,b\nx,"never closed\ny,z\n', /row 2 has a quoted cell/],
    ["a,b\n", /no rows/],
    [" \n", /is empty/],
    ["PK\x03\x04…", /workbook/],
  ]) {
    await load("kept\nyes\n");
    await refused(load(content), "InvalidArgument", problem);
    expect(await rows()).toEqual([{ kept: "yes" }]);
    if (!options) continue;
    await load(content, options);
    expect((await rows())[0]).toEqual(expected);
  }
});

test("rows are added to a table by its names and types, all or none", async () => {
  const { owner, guest, db, load, rows } = await stage();
  await owner.databases.update(db, ["CREATE TABLE t (code TEXT UNIQUE, n REAL, other DEFAULT 'x')"]);
  const add = (content, options) => load(content, { replace: false, ...options });
  await add("N;Code\n1,5;1,50\n");
  await refused(add("code,size\na,1\n"), "InvalidArgument", 'no column "size"');
  await refused(
    add(`code\n${Array.from({ length: 40_000 }, (_, index) => `c${index}`).join("\n")}\nc1\n`),
    "AlreadyExists",
    "UNIQUE",
  );
  await refused(load("v\n1\n007\n", { schemaScanLimit: 1 }), "InvalidArgument", "schema_scan_limit");
  const call = await owner.service(SqliteDatabaseAPI).importCSV();
  for (const [kind, value] of [
    ["configuration", { databaseId: db, tableName: "t" }],
    ["block", Buffer.from("code\nz\n")],
    ["abort", true],
  ])
    call.post({ payload: { case: kind, value } });
  await refused(call.read(), "Cancelled", "changed nothing");

  const [bob, sourceResourceId] = [await guest(), await createFile(owner, "more.csv", "code\nstored\n")];
  await share(owner, db, bob, "write");
  await refused(bob.databases.importCsv(db, "t", [], { sourceResourceId }), "PermissionDenied", "source_resource_id");
  await share(owner, sourceResourceId, bob, "read");
  await bob.databases.importCsv(db, "t", [], { sourceResourceId });
  expect(await rows()).toEqual([
    { code: "1,50", n: 1.5, other: "x" },
    { code: "stored", n: null, other: "x" },
  ]);
  await owner.databases.importCsv(db, 'x"; DROP TABLE t; --', [Buffer.from('"a""); --"\nv\n')]);
  expect(await column(owner, db, "SELECT count(*) FROM sqlite_master WHERE type = 'table'")).toEqual([2]);
});

test(`any cells survive, across the blocks in which a file is read (seed ${seed})`, async () => {
  const { load, rows } = await stage();
  const cell = fc
    .string({ unit: fc.constantFrom(...'a1,;\t"\n é😀.'), maxLength: 40, size: "max" })
    .map((text) => `_${text}`);
  const table = fc.sample(fc.tuple(cell, cell, cell), { seed, numRuns: 8000 });
  for (const [delimiter, newline] of [
    [",", "\r\n"],
    [";", "\n"],
  ]) {
    const line = (row) => row.map((text) => `"${text.replaceAll('"', '""')}"`).join(delimiter) + newline;
    const progress = [];
    await load([["a", "b", "c"], ...table].map(line).join(""), { onProgress: (_, total) => progress.push(total) });
    expect((await rows()).map(Object.values)).toEqual(table);
    expect(progress[0]).toBe(8000);
  }
});
