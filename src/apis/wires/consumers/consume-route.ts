import { Action } from "../../../base/actions.js";
import { onAbort, untilAborted } from "../../../base/async/abort.js";
import { Notifier } from "../../../base/async/notifier.js";
import { Code, failedPrecondition, invalid, toVoltError, VoltError } from "../../../base/errors.js";
import { type ConsumeRequest, type ConsumerOpening, MessageAPI } from "../../../gen/voltmesh/v1/message_api_pb.js";
import { coalesced } from "../../../rpc/coalesced.js";
import { bidiStream, type Route } from "../../../rpc/route.js";
import { Cursor } from "../log/cursor.js";
import type { LogRef } from "../log/logs.js";
import { countInOneAnswer, messagesIn } from "../log/segment.js";
import type { WireParts } from "../parts.js";
import { settingsOf } from "../settings.js";
import { Subscription } from "../subscription.js";
import type { ConsumeCall, Consumer, Member } from "./consumer.js";
import type { Consumers } from "./consumers.js";

type FirstRequest = ConsumeRequest & { readonly open: ConsumerOpening };

/** Reading a wire by credit: from any position, under a name, or live. */
export function consumeRoute(parts: WireParts, consumers: Consumers): Route {
  const { store, tree, opener, logs, retention } = parts;

  return bidiStream(MessageAPI.method.consume, { access: "session", isSubscription: true }, async (call) => {
    const first = (await call.read()) as FirstRequest | undefined;
    if (!first?.open) throw invalid("open", "is required in the first request");
    const { id: wireId } = await opener.open(call, Action.subscribe, first.open.wire);
    await retention.trim(wireId, call.signal);
    const isPersistent = (): boolean => settingsOf(tree.resolve(store, wireId, "wire_id")).persistent;
    const log = isPersistent() ? logs.find(store, wireId) : undefined;
    if (!log) return readLive(parts, call, first, wireId);
    call.hold(() => {
      if (!isPersistent()) throw new VoltError(Code.Aborted, "the wire is no longer persistent");
      logs.stateOf(store, log);
    });
    return first.open.name ? readNamed(parts, consumers, call, first, log) : readLog(parts, call, first, log);
  });
}

/** Passes on each request, the first too. Resolves at `stop`, and never after a mere half-close. */
async function untilStop(
  call: ConsumeCall,
  first: FirstRequest,
  onRequest: (request: ConsumeRequest) => void | Promise<void>,
): Promise<void> {
  for (let request: ConsumeRequest | undefined = first; request; request = await call.read()) {
    if (request.open && request !== first) throw invalid("open", "belongs in the first request only");
    await onRequest(request);
    if (request.stop) return;
  }
  await untilAborted(call.signal, new Promise(() => {}));
}

/** The credit of a call with no name. */
class Credit {
  readonly notifier: Notifier;
  left: number;
  stopped = false;

  constructor(call: ConsumeCall, first: FirstRequest, onStop: () => void = () => {}) {
    this.notifier = new Notifier(call.signal);
    this.left = first.open.credit ?? Number.POSITIVE_INFINITY;
    untilStop(call, first, ({ credit, ack, nack }) => {
      if (ack.length + nack.length > 0) throw invalid("ack and nack", "are for a consumer with a name");
      this.left += credit;
      this.notifier.notify();
    }).then(
      () => {
        this.stopped = true;
        this.notifier.notify();
        onStop();
      },
      (error: unknown) => call.abort(toVoltError(error)),
    );
  }
}

async function readLive(parts: WireParts, call: ConsumeCall, first: FirstRequest, wireId: string): Promise<void> {
  const { name, start } = first.open;
  if (name || (start?.place.case ?? "end") !== "end")
    throw failedPrecondition("the wire is not persistent, so it has no history and no named consumers");
  const subscription = new Subscription(parts, call, wireId);
  const credit = new Credit(call, first, () => subscription.stop());
  call.post({ opened: { wireId } });
  for await (const segment of subscription.segments()) {
    for (const messages = messagesIn([segment]); messages.length > 0 && !credit.stopped; ) {
      if (credit.left <= 0) await credit.notifier.next();
      else {
        const some = messages.splice(0, Math.min(credit.left, countInOneAnswer(messages)));
        credit.left -= some.length;
        await call.send({ messages: some });
      }
    }
  }
}

async function readLog(parts: WireParts, call: ConsumeCall, first: FirstRequest, log: LogRef): Promise<void> {
  const { follow, start } = first.open;
  const cursor = new Cursor(parts, log, await parts.logs.sequenceOf(log, start));
  const openedAt = cursor.end;
  const credit = new Credit(call, first);
  parts.feeds.join(log.wireId, call.signal, credit.notifier.notify);
  const remaining = (): bigint => BigInt(cursor.end - cursor.position);
  call.post({
    opened: { wireId: log.wireId, persistent: true, sequence: BigInt(cursor.position) },
    remaining: remaining(),
  });
  for (let caughtUp = false; !credit.stopped; ) {
    if (!caughtUp && cursor.position >= openedAt) {
      caughtUp = true;
      call.post({ caughtUp });
      if (!follow) return;
    }
    const from = cursor.position;
    const until = caughtUp ? cursor.end : openedAt;
    if (from >= until || credit.left <= 0) await credit.notifier.next();
    else {
      const { missed, segments } = await cursor.next(credit.left, until);
      if (missed > 0) call.post({ gap: { firstSequence: BigInt(from), count: BigInt(missed) } });
      const messages = messagesIn(segments);
      credit.left -= messages.length;
      if (messages.length > 0) await call.send({ messages, remaining: remaining() });
    }
  }
}

async function readNamed(
  parts: WireParts,
  consumers: Consumers,
  call: ConsumeCall,
  first: FirstRequest,
  log: LogRef,
): Promise<void> {
  const { store, logs } = parts;
  const { open } = first;
  const flow = { congested: () => call.congested, ready: () => call.ready() };
  let joined: Consumer | undefined;
  const member: Member = {
    call,
    instance: open.instance,
    openedAt: logs.stateOf(store, log).next,
    follows: open.follow,
    wakeWhenReady: coalesced(flow, () => joined?.wake()),
    reportedGaps: new WeakSet(),
    credit: open.credit ?? Number.POSITIVE_INFINITY,
    state: "opening",
  };
  await consumers.join(
    log,
    open,
    () => logs.sequenceOf(log, open.start),
    member,
    (each) => {
      joined = each;
      onAbort(call.signal, () => void each.leave(member, false).catch(() => {}));
    },
  );
  const consumer = joined as Consumer;
  call.hold(() => consumers.requireOwn(store, call.caller, log, open.name, consumer.settings));
  const opened = { wireId: log.wireId, persistent: true, sequence: BigInt(consumer.record.next) };
  call.post({ opened, remaining: BigInt(consumer.remaining) });
  member.state = "behind";

  let acks = 0n;
  let acksSaved = 0n;
  const confirm = coalesced(flow, () => call.post({ acksSaved }));
  await untilStop(call, first, ({ credit, ack, nack }) => {
    member.credit += credit;
    consumer.refuse(member, nack);
    if (ack.length === 0) return;
    const number = ++acks;
    consumer.acknowledge(ack).then(
      () => {
        acksSaved = number;
        confirm();
      },
      (error: unknown) => call.abort(toVoltError(error)),
    );
  });
  await consumer.leave(member, true);
  call.signal.throwIfAborted();
  call.post({ acksSaved: acks });
}
