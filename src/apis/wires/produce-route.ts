import { Action } from "../../base/actions.js";
import { KeyedMutex } from "../../base/async/keyed-mutex.js";
import { Code, failedPrecondition, invalid, unavailable, VoltError } from "../../base/errors.js";
import { envelopeBytes, type Limits, overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import { keyOf } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { MessageAPI, type NewMessage, type ProduceRequest } from "../../gen/voltmesh/v1/message_api_pb.js";
import { coalesced } from "../../rpc/coalesced.js";
import { splitBatch } from "../../rpc/message-batch.js";
import { bidiStream, type Route } from "../../rpc/route.js";
import type { LogRef } from "./log/logs.js";
import { type ProducerRecord, producers } from "./log/records.js";
import { type Item, maxStoredNumber, type Origin, plainItem } from "./log/segment.js";
import type { WireParts } from "./parts.js";
import { settingsOf } from "./settings.js";
import { WireWriter } from "./wire-writer.js";

const takenOver = new VoltError(Code.Aborted, "a later call has opened this producer");
const superseded = unavailable("another call has written as this producer; open it again");
const logId = /^[\da-f-]{36}$/;

/** Batches that are acknowledged, and can be repeated. */
export function produceRoute(parts: WireParts): Route {
  const { store, tree, policy, opener, logs, limits } = parts;
  /** One call at a time for each producer, so that the call can keep its count in memory. */
  const locks = new KeyedMutex();

  /** In a transaction, so that it comes after all that an earlier call has written. */
  async function load(tx: Transaction, log: LogRef, principal: string, name: string): Promise<ProducerRecord> {
    const known = tx.get(producers, keyOf(log.logId, principal, name));
    if (known) return known;
    let count = 0;
    const lifeMs = limits.temporaryProducerLifeMs;
    for await (const [key, { expiresMs = Number.POSITIVE_INFINITY }] of tx.scan(producers, {
      prefix: keyOf(log.logId, principal, ""),
    })) {
      if (expiresMs - lifeMs <= store.clock.ago(lifeMs) && !locks.isTaken(key)) tx.delete(producers, key);
      else count++;
    }
    if (count >= limits.maxProducersPerIdentity)
      throw overLimit(
        "you have too many producers on this wire",
        limits,
        "maxProducersPerIdentity",
        "use a name again",
      );
    return { sequence: 0, mark: "" };
  }

  const options = {
    access: "session",
    maxRequestBytes: limits.maxWireMessageBytes + limits.maxRequestBytes / 4 + envelopeBytes,
    sizeLimit: "maxWireMessageBytes" as const,
  } as const;
  return bidiStream(MessageAPI.method.produce, options, async (call) => {
    let request = await call.read();
    if (!request?.open) throw invalid("open", "is required in the first request");
    const { wire: address, name, temporary, requirePersistent } = request.open;
    if (name) checkName("open.name", name, limits);
    const { id: wireId } = await opener.open(call, Action.publish, address);
    const isPersistent = (): boolean => settingsOf(tree.resolve(store, wireId, "wire_id")).persistent;
    const persistent = isPersistent();
    const { principal } = call.caller;
    if (requirePersistent && !persistent)
      throw failedPrecondition("the wire is not persistent, so it would not keep the messages");
    const requireAsOpened = (): void => {
      if (persistent && !isPersistent()) throw new VoltError(Code.Aborted, "the wire is no longer persistent");
    };
    call.hold(requireAsOpened);
    const log = persistent ? logs.find(store, wireId) : undefined;
    const key = log && name ? keyOf(log.logId, principal, name) : undefined;
    const releaseLock = key ? await locks.take(key, () => call.abort(takenOver)) : undefined;
    const writer = new WireWriter(parts, call, wireId);
    try {
      let count =
        log && key ? await logs.write(log, (tx) => load(tx, log, principal, name)) : { sequence: 0, mark: "" };
      let answer = { batches: 0n, producerSequence: BigInt(count.sequence), mark: count.mark, lastSequence: 0n };
      call.post({
        ...answer,
        wireId,
        persistent,
        takesBatch: true,
        jsonOnly: settingsOf(tree.resolve(store, wireId, "wire_id")).isJson,
      });
      const acknowledge = coalesced({ congested: () => call.congested, ready: () => call.ready() }, () =>
        call.post(answer),
      );
      const producerName = policy.producerName(store, call.caller, wireId, temporary ? "" : name);
      let origin: Origin = { producer: principal, producerName, via: [] };
      let batches = 0n;
      const save = (tx: Transaction, key: string, after: ProducerRecord): void => {
        // On a pool, an earlier call's last write can land late, by way of another member.
        if ((tx.get(producers, key)?.sequence ?? 0) !== Number(answer.producerSequence)) throw superseded;
        tx.put(producers, key, after);
      };

      for (let isFirst = true; request; request = await call.read(), isFirst = false) {
        if (request.open && !isFirst) throw invalid("open", "belongs in the first request only");
        if (request.messages.length + request.sizes.length + request.batch.length === 0) continue;
        const fresh = unseen(request, count.sequence, limits);
        const firstNumber = count.sequence + 1;
        const expiresMs = temporary ? store.clock.now() + limits.temporaryProducerLifeMs : undefined;
        if (fresh.length > 0) count = { sequence: count.sequence + fresh.length, mark: request.mark, expiresMs };
        if (request.via.join() !== origin.via.join()) origin = { ...origin, via: request.via };
        const after = count;
        const number = ++batches;
        requireAsOpened();
        const batch = {
          origin,
          items: log && request.via.includes(log.logId) ? [] : fresh,
          inCommit: key ? (tx: Transaction): void => save(tx, key, after) : undefined,
          done(lastSequence: number): void {
            answer = {
              batches: number,
              producerSequence: BigInt(after.sequence),
              mark: after.mark,
              lastSequence: BigInt(lastSequence),
            };
            acknowledge();
          },
        };
        await writer.add(batch, firstNumber);
      }
      await writer.finish();
      if (call.congested) call.post(answer);
      if (log && key && temporary) await logs.write(log, (tx) => tx.delete(producers, key));
    } finally {
      await writer.finish().finally(releaseLock);
    }
  });
}

/** The messages of a batch that its producer has not sent before. */
function unseen(
  { messages, batch, sizes, producerSequence, mark, via }: ProduceRequest,
  counted: number,
  limits: Limits,
): Item[] {
  if (messages.length + sizes.length > limits.maxBatchMessages)
    throw overLimit("the batch has too many messages", limits, "maxBatchMessages");
  if (mark) checkName("mark", mark, limits);
  if (via.length > limits.maxForwardHops)
    throw overLimit("the batch has been forwarded too often", limits, "maxForwardHops");
  if (!via.every((each) => logId.test(each))) throw invalid("via", "must hold only the ids of logs");
  const payloads = splitBatch({ batch, sizes });
  if (payloads.length > 0 && messages.length > 0) throw invalid("batch", "cannot go with messages");
  if (producerSequence <= counted + 1) {
    const seen = producerSequence > 0n ? counted + 1 - Number(producerSequence) : 0;
    return payloads.length > 0
      ? payloads.slice(seen).map(plainItem)
      : messages.slice(seen).map((message) => itemOf(message, limits));
  }
  const why = "a batch was left out, or the wire has been made anew or restored from a backup";
  throw failedPrecondition(`producer_sequence is ${producerSequence}, but the next is ${counted + 1}: ${why}`);
}

function itemOf({ payload, key, produced, sourceSequence }: NewMessage, limits: Limits): Item {
  if (key) checkName("messages.key", key, limits);
  if (produced > maxStoredNumber || sourceSequence > maxStoredNumber)
    throw invalid("messages.produced and source_sequence", "must be under 2^48");
  return { payload, key, producedMs: Number(produced), sourceSequence: Number(sourceSequence) };
}
