import { expect, test } from "vitest";
import { cutPower } from "../../scripts/power/run.js";
import { needProgram } from "../support/outside.js";
import { seed } from "../support/seeds.js";

test(`each folder that a power cut could leave starts, with every acknowledged write (seed ${seed})`, async (context) => {
  needProgram(context, "strace");
  expect(await cutPower({ seed: String(seed), writes: 60, cuts: 12 })).toMatchObject({ folders: 12, violations: [] });
});

test(`a node that does not sync its store is caught (seed ${seed})`, async (context) => {
  needProgram(context, "strace");
  const { violations } = await cutPower({ seed: String(seed), writes: 60, cuts: 24, plant: "does not sync its store" });
  expect(violations.join("\n")).toMatch(/was acknowledged, and is gone|had replaced it|is damaged/);
  expect(violations.filter((text) => text.startsWith("the recording"))).toEqual([]);
});
