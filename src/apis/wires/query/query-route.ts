import { setImmediate as nextTurn } from "node:timers/promises";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { Notifier } from "../../../base/async/notifier.js";
import { Code, hasCode, invalid } from "../../../base/errors.js";
import { type Filter, filterOf } from "../../../base/json/message-filter.js";
import { valuesOf } from "../../../base/json/payloads.js";
import { Kind } from "../../../base/kinds.js";
import { messageOverheadBytes, overLimit } from "../../../base/limits.js";
import { wildcardMatcher } from "../../../base/names.js";
import { valueText } from "../../../core/resources/attributes.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import { checkSearchValues, search } from "../../../core/resources/search.js";
import { exactTerm, patternTerm } from "../../../core/resources/terms.js";
import {
  MessageAPI,
  type QueryWiresRequest,
  type QueryWiresRequestSchema,
  type QueryWiresResponseSchema,
  type WireMatchSchema,
} from "../../../gen/voltmesh/v1/message_api_pb.js";
import { type Route, type StreamCall, serverStream } from "../../../rpc/route.js";
import type { WireParts } from "../parts.js";
import { Aggregator } from "./aggregator.js";
import { QueryClock } from "./clock.js";
import { type Match, matchMessage, type Select, WireScan } from "./scan.js";

type QueryCall = StreamCall<typeof QueryWiresRequestSchema, typeof QueryWiresResponseSchema>;

const keepaliveMs = 400;
const answerBytes = 128 * 1024;

/** Searching stored messages where they are. */
export function queryRoute(parts: WireParts): Route {
  const { store, tree, policy, feeds, logs, retention, limits } = parts;

  return serverStream(MessageAPI.method.queryWires, { access: "session" }, async (request, call) => {
    const { since, until, count, last, follow, dryRun } = request;
    if (follow && (count || until)) throw invalid("follow", "cannot go with count or until");
    if (count && last) throw invalid("count", "cannot go with last");
    if (last > limits.maxQueryLast) throw overLimit("last is too large", limits, "maxQueryLast");
    if (request.aggregation && (follow || last || count || request.fields.length > 0))
      throw invalid("aggregation", "cannot go with follow, last, count or fields");
    const filter = await filterOf(request, limits);
    const clock = new QueryClock(request, limits);
    const aggregator = request.aggregation && new Aggregator(request.aggregation, clock, limits);
    const wires = await wiresFor(parts, request, call);
    call.hold(() => {
      for (const { id } of wires)
        if (tree.get(store, id)) policy.require(store, call.caller, Action.subscribe, id, "a wire");
    });
    let lastPostMs = performance.now();
    async function pause(): Promise<void> {
      await nextTurn();
      call.signal.throwIfAborted();
      if (performance.now() - lastPostMs < keepaliveMs || call.congested) return;
      lastPostMs = performance.now();
      call.post({});
    }

    const scans: WireScan[] = [];
    for (const { id, name } of wires) {
      const log = logs.find(store, id) ?? { wireId: id, logId: "" };
      await logs.hold(id, call.signal);
      await retention.trim(id, call.signal);
      const from = await logs.sequenceAt(log, clock.isArrival ? Number(since) : 0);
      const to = until && clock.isArrival ? await logs.sequenceAt(log, Number(until)) : logs.stateOf(store, log).next;
      scans.push(new WireScan(parts, selectorOf(filter, clock, aggregator, name), pause, log, from, to));
    }
    call.post({
      hasAggregation: true,
      wires: wires.map(({ id, name }, index) => ({ id, name, messages: BigInt(scans[index]?.left ?? 0) })),
    });
    if (dryRun) return call.post({ caughtUp: true });
    if (last) await keepLast(scans, last);
    // The last ones are read again.
    const untimedBefore = last ? clock.untimed : undefined;
    let total = 0;
    if (count) for (const scan of scans) total += await scan.count();
    else total = await sendInOrder(call, scans);
    for (const groups of aggregator?.answers() ?? []) await call.send({ groups });
    call.post({
      caughtUp: true,
      count: BigInt(total),
      untimed: BigInt(untimedBefore ?? clock.untimed),
      missed: takeMissed(scans),
    });
    if (!follow) return;

    const notifier = new Notifier(call.signal);
    for (const { id } of wires) feeds.join(id, call.signal, notifier.notify);
    for (;;) {
      for (const scan of scans) {
        const isThere = logs.find(store, scan.log.wireId)?.logId === scan.log.logId;
        scan.until = isThere ? scan.cursor.end : 0;
      }
      await sendInOrder(call, scans).catch((error: unknown) =>
        hasCode(error, Code.NotFound) ? notifier.notify() : Promise.reject(error),
      );
      const missed = takeMissed(scans);
      if (missed > 0n) call.post({ missed });
      await notifier.next();
    }
  });
}

/** Undefined if every message matches as it is. With an aggregator none matches, and that takes them instead. */
function selectorOf(
  filter: Filter | undefined,
  clock: QueryClock,
  aggregator: Aggregator | undefined,
  wireName: string,
): Select | undefined {
  if (!filter && !aggregator && clock.isArrival) return undefined;
  return (segment, item) => {
    const payload = filter ? filter(item.payload) : item.payload;
    if (!payload) return undefined;
    if (aggregator) return void aggregator.add(wireName, segment, item);
    return clock.timeOf(segment, item, clock.field ? valuesOf(item.payload) : undefined) === undefined
      ? undefined
      : payload;
  };
}

/** The wires with stored messages that the request chooses and the caller may subscribe to, by name. */
async function wiresFor(
  { store, tree, policy, logs, limits }: WireParts,
  { name, attribute, wireId }: QueryWiresRequest,
  { caller, signal }: QueryCall,
): Promise<ResourceRecord[]> {
  const wanted = attribute.map(({ attributeId, value }) => ({
    attributeId,
    texts: value.map((each) => valueText(each.value)),
  }));
  checkSearchValues([name, wireId, wanted.map(() => ""), wanted.flatMap(({ texts }) => texts)], limits);
  const tests = wanted.map(({ attributeId, texts }) => {
    const matchers = texts.map(wildcardMatcher);
    return ({ attributes }: ResourceRecord): boolean =>
      attributes.some(
        (each) =>
          each.name === attributeId &&
          (texts.length === 0 || each.values.some((text) => matchers.some((matches) => matches(text)))),
      );
  });
  const terms = [exactTerm("kind", [Kind.wire]), ...(name.length > 0 ? [patternTerm("name", name)] : [])];
  if (wireId.length > 0) terms.push(exactTerm("id", wireId));
  const wires: ResourceRecord[] = [];
  for await (const { record } of search(store, tree, terms)) {
    signal.throwIfAborted();
    if (!logs.find(store, record.id) || !tests.every((holds) => holds(record))) continue;
    if (policy.permits(store, caller, Action.subscribe, record) && wires.push(record) > limits.maxQueryWires)
      throw overLimit("the query chooses too many wires", limits, "maxQueryWires", "name fewer");
  }
  return wires.sort((a, b) => (a.name < b.name ? -1 : Number(a.name > b.name)));
}

/** Moves each scan up to its first message among the latest `count` of all. */
async function keepLast(scans: readonly WireScan[], count: number): Promise<void> {
  let latest: { readonly timeMs: number; readonly sequence: number; readonly scan: WireScan }[] = [];
  for (const scan of scans) {
    const own = (await scan.last(count)).map(([timeMs, sequence]) => ({ timeMs, sequence, scan }));
    latest = [...latest, ...own].sort((a, b) => a.timeMs - b.timeMs).slice(-count);
  }
  for (const scan of scans) scan.startAt(latest.find((each) => each.scan === scan)?.sequence ?? scan.until);
}

/** Merges the scans by time, until none has more. Returns how many matches it sent. */
async function sendInOrder(call: QueryCall, scans: readonly WireScan[]): Promise<number> {
  let matches: MessageInitShape<typeof WireMatchSchema>[] = [];
  let bytes = 0;
  let total = 0;
  const timeOf = (scan: WireScan): number => scan.ahead.at(-1)?.segment.timeMs ?? Number.POSITIVE_INFINITY;
  const flush = async (): Promise<void> => {
    const full = matches;
    matches = [];
    bytes = 0;
    if (full.length > 0) await call.send({ matches: full });
  };
  try {
    for (const scan of scans) await scan.fill();
    for (;;) {
      const wire = scans.reduce(
        (best, scan, index) => (timeOf(scan) < timeOf(scans[best] as WireScan) ? index : best),
        0,
      );
      const scan = scans[wire];
      if (!scan || scan.ahead.length === 0) return total;
      for (const timeMs = timeOf(scan); timeOf(scan) === timeMs; total++) {
        const match = scan.ahead.pop() as Match;
        if (bytes + match.payload.length > answerBytes) await flush();
        matches.push({ wire, message: matchMessage(match) });
        bytes += match.payload.length + match.segment.producerName.length + 2 * messageOverheadBytes;
      }
      if (scan.ahead.length > 0) continue;
      // The next match may be far off.
      await flush();
      await scan.fill();
    }
  } finally {
    await flush();
  }
}

function takeMissed(scans: readonly WireScan[]): bigint {
  const missed = scans.reduce((sum, scan) => sum + scan.missed, 0);
  for (const scan of scans) scan.missed = 0;
  return BigInt(missed);
}
