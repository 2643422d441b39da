// Each workload beside its peer. docs/performance.md has the method.

import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { cpus, tmpdir } from "node:os";
import { delimiter, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { output } from "./peers.js";
import type { Row } from "./workload.js";
import { workloads } from "./workloads.js";

type Figures = Record<string, number>;
type Spread = Record<"median" | "least" | "most", number>;

interface Result extends Row {
  readonly peer: string;
  readonly ours: Spread;
  readonly theirs: Spread | undefined;
  /** Of each round's two figures. */
  readonly ratio: Spread | undefined;
  /** Ours and theirs, for a transfer. */
  readonly cpuSecondsPerGiB: number[];
  readonly met: boolean;
}

const options = {
  json: { type: "boolean" },
  tiny: { type: "boolean" },
  encrypted: { type: "boolean" },
  rounds: { type: "string" },
} as const;
const { values: flags, positionals } = parseArgs({ options, allowPositionals: true });
const rounds = Number(flags.rounds ?? (flags.tiny ? 1 : 5));
const unknown = positionals.find((name) => !Object.hasOwn(workloads, name));
if (unknown || !(rounds >= 1))
  throw new Error(`give --rounds a number, and any of: ${Object.keys(workloads).join(" ")}`);

const patienceMs = 10 * 60_000;
const env = {
  ...process.env,
  no_proxy: "*",
  NODE_EXTRA_CA_CERTS: undefined,
  PATH: [resolve(".tools/nats"), resolve(".tools/bin"), process.env.PATH, "/usr/sbin"].join(delimiter),
};

async function answerOf(driver: ChildProcess): Promise<Figures> {
  const done = new AbortController();
  const failed = (why: string) => (): never => {
    throw new Error(why);
  };
  const [figures] = await Promise.race([
    once(driver, "message", done),
    once(driver, "exit", done).then(failed("a contender has failed")),
    sleep(patienceMs, undefined, done).then(failed("a contender takes too long")),
  ]).finally(() => done.abort());
  return figures as Figures;
}

function spreadOf(values: readonly number[]): Spread {
  const sorted = values.toSorted((a, b) => a - b) as [number];
  return { median: sorted[sorted.length >> 1] as number, least: sorted[0], most: sorted.at(-1) as number };
}

async function run(name: string): Promise<Result[]> {
  const workload = await (workloads[name] as (typeof workloads)[string])();
  const { rows, maxRounds, minRounds = 1 } = workload;
  // With --encrypted, the peer of a node that has encrypt_store is one that has not.
  const peer = flags.encrypted ? "Not encrypted" : workload.peer;
  const sideNames = flags.encrypted ? ["encrypted", "ours"] : workload.theirs ? ["ours", "theirs"] : ["ours"];
  const lastRound = Math.min(
    flags.rounds || flags.tiny ? rounds : Math.max(rounds, minRounds),
    maxRounds ?? Number.POSITIVE_INFINITY,
  );
  const sides: { driver: ChildProcess; exited: Promise<unknown>; figures: Figures[] }[] = [];
  try {
    for (const side of sideNames) {
      const driver = fork(new URL("driver.js", import.meta.url), [name, side, flags.tiny ? "tiny" : ""], {
        env,
        stdio: [0, 2, 2, "ipc"],
      });
      sides.push({ driver, exited: once(driver, "exit"), figures: [] });
      await answerOf(driver);
    }
    // The first round only warms up. The sides take turns at going first.
    for (let round = flags.tiny || maxRounds ? 1 : 0; round <= lastRound; round++) {
      for (const { driver, figures } of round % 2 ? sides : sides.toReversed()) {
        // Or this side would pay for writing out what the other left in memory.
        if (!flags.tiny) await output("sync", "--file-system", tmpdir()).then(() => sleep(500));
        driver.send("round");
        const found = await answerOf(driver);
        if (round > 0) figures.push(found);
      }
    }
  } finally {
    for (const { driver } of sides) if (driver.connected) driver.disconnect();
    await Promise.all(sides.map(({ exited }) => exited));
  }
  return Object.entries(rows).map(([key, given]) => {
    const row = flags.encrypted ? { ...given, absolute: false, must: given.ceiling ? 1.15 : 0.85 } : given;
    const [own = [], other] = sides.map(({ figures }) => figures.map((each) => each[key] as number));
    const ours = spreadOf(own);
    const ratio = other && spreadOf(own.map((value, round) => value / (other[round] as number)));
    const judged = (row.absolute || !ratio ? ours : ratio).median;
    return {
      ...row,
      peer,
      ours,
      theirs: other && spreadOf(other),
      ratio,
      cpuSecondsPerGiB: sides.flatMap(
        ({ figures }) => spreadOf(figures.map((each) => each[`${key}Cpu`] as number)).median ?? [],
      ),
      met: row.ceiling ? judged <= row.must : judged >= row.must,
    };
  });
}

function lineOf({
  work,
  unit,
  peer,
  ours,
  theirs,
  ratio,
  must,
  ceiling,
  absolute,
  met,
  cpuSecondsPerGiB,
}: Result): string {
  const figure = (value: number): string =>
    Number(value.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 3 });
  const amount = ({ median }: Spread, cpu: number | undefined): string =>
    `${figure(median)}${unit.startsWith("/") ? "" : " "}${unit}${cpu === undefined ? "" : ` (${cpu.toFixed(1)} s)`}`;
  const times = ratio ? `${ratio.median.toFixed(2)}× (${ratio.least.toFixed(2)}–${ratio.most.toFixed(2)})` : "";
  const target = `${ceiling ? "at most " : ""}${must}${absolute ? ` ${unit}` : "×"}${met ? "" : ", **missed**"}`;
  return `| ${work} | ${amount(ours, cpuSecondsPerGiB[0])} | ${theirs ? `${peer}: ${amount(theirs, cpuSecondsPerGiB[1])}` : ""} | ${times} | ${must ? target : ""} |`;
}

const machine = `${cpus().length} cores of ${cpus()[0]?.model}, ${process.platform}, Node.js ${process.versions.node}`;
const results: Result[] = [];
const show = flags.json ? console.error : console.log;
show(`${machine}\n\n| Work | voltmesh | Peer | Ratio (spread) | Target |\n| --- | ---: | ---: | ---: | ---: |`);
for (const name of positionals.length > 0 ? positionals : Object.keys(workloads)) {
  for (const result of await run(name)) {
    results.push(result);
    show(lineOf(result));
  }
}
if (flags.json) console.log(JSON.stringify({ machine, rounds, results }));
