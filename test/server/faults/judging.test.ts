// The soak's checks, on histories whose verdict is known.
import fc from "fast-check";
import { expect, test } from "vitest";
import { checks } from "../../../scripts/soak/checks.js";
import { seed } from "../../support/seeds.js";

const never = Number.POSITIVE_INFINITY;

/** A write is [value, start, end], and a read [values, start, end]. */
function historyOf(kind, writes, reads) {
  return {
    writes: writes.map(([value, startMs, endMs]) => ({ kind, key: "key", value, startMs, endMs })),
    reads: reads.map(([values, startMs, endMs]) => ({ kind, key: "key", values: [...values], startMs, endMs })),
  };
}

/** By trying every order. */
function isLinearizable(calls, current = "0") {
  if (calls.every(({ endMs }) => endMs === never)) return true;
  return calls.some(
    (call) =>
      calls.every(({ endMs }) => endMs > call.startMs) &&
      (call.value !== undefined || call.values[0] === current) &&
      isLinearizable(
        calls.filter((other) => other !== call),
        call.value ?? current,
      ),
  );
}

test(`a register's history passes just when some order explains it (seed ${seed})`, () => {
  const verdicts = new Set();
  const times = fc.shuffledSubarray([...Array(14).keys()], { minLength: 14 });
  const [lost, seen] = [
    fc.subarray([0, 1, 2], { maxLength: 2 }),
    fc.array(fc.constantFrom(..."0123"), { minLength: 1, maxLength: 4 }),
  ];
  const property = fc.property(times, lost, seen, (moments, unanswered, values) => {
    const spanOf = (index) => moments.slice(2 * index, 2 * index + 2).sort((a, b) => a - b);
    const writes = [0, 1, 2].map((index) => [
      String(index + 1),
      spanOf(index)[0],
      unanswered.includes(index) ? never : spanOf(index)[1],
    ]);
    const history = historyOf(
      "resource",
      writes,
      values.map((value, index) => [value, ...spanOf(3 + index)]),
    );
    const passes = checks.resourcesKeepWrites(history).length === 0;
    verdicts.add(passes);
    expect(passes).toBe(isLinearizable([...history.writes, ...history.reads]));
  });
  fc.assert(property, { seed, numRuns: 5000 });
  expect(verdicts.size).toBe(2);
});

test.for([
  ["ab", []],
  ["abc", []],
  ["cab", ["key: a is behind c, which was sent later", "key: b is behind c, which was sent later"]],
  ["a", ["key: b was acknowledged, and is gone"]],
  ["abb", ["key: b is there twice"]],
  ["abx", ["key: x is there, and had not been written"]],
])("after two answered writes and one that was not, a wire with %s is judged", ([values, verdict]) => {
  const history = historyOf(
    "message",
    [
      ["a", 0, 1],
      ["b", 2, 3],
      ["c", 4, never],
    ],
    [[values, 5, 6]],
  );
  expect(checks.wiresHaveEachMessageOnce(history)).toEqual(verdict);
});

test("half a batch, an undelivered message, and a run that read nothing all fail", () => {
  expect(
    checks.batchesAreAtomic({
      pairs: [
        [1, 1, 1],
        [1, 2, 2],
        [2, 1, 2],
      ],
    }),
  ).toEqual(["one has batch 2, and the other 1"]);
  const history = {
    ...historyOf(
      "message",
      [
        ["a", 0, 1],
        ["b", 2, never],
      ],
      [],
    ),
    delivered: new Set(),
  };
  expect(checks.consumersMissNothing(history)).toEqual(["message a was never delivered"]);
  expect(checks.filesAreWholeAndCurrent(history)).toEqual(["no file was ever read"]);
});
