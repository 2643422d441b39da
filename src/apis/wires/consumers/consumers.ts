import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { collect } from "../../../base/async/collect.js";
import {
  Code,
  failedPrecondition,
  invalid,
  notFound,
  permissionDenied,
  quote,
  VoltError,
} from "../../../base/errors.js";
import { overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import { keyOf, lastPart, type Reader } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import {
  type ConsumerInfoSchema,
  ConsumerMode,
  type ConsumerOpening,
} from "../../../gen/voltmesh/v1/message_api_pb.js";
import type { Caller } from "../../../rpc/route.js";
import type { LogRef } from "../log/logs.js";
import type { WireParts } from "../parts.js";
import { ackWaitOf, Consumer, type Member } from "./consumer.js";
import { deadLetterLog } from "./dead-letters.js";
import { type ConsumerRecord, type ConsumerSettings, consumerRecords, consumersByOwner } from "./records.js";

/** The named consumers of all wires. Each change is made inside a transaction, which puts it in order with their saves. */
export class Consumers {
  readonly #open = new Map<string, Consumer>();

  constructor(private readonly parts: WireParts) {}

  /** Adds a call to a consumer, which starts at `start` if it is new. `onJoin` runs at once, and must see that it leaves. */
  async join(
    log: LogRef,
    opening: ConsumerOpening,
    start: () => Promise<number>,
    member: Member,
    onJoin: (consumer: Consumer) => void,
  ): Promise<void> {
    const { store, logs, limits } = this.parts;
    const { caller } = member.call;
    const name = checkName("open.name", opening.name, limits);
    const key = keyOf(log.logId, name);
    // A known consumer has its own position. A start "after" a message is still checked, in case the wire was reset.
    const isNeeded = !store.get(consumerRecords, key) || opening.start?.place.case === "after";
    const next = isNeeded ? await start() : undefined;
    let hasJoined = false;
    await store.write(async (tx) => {
      const known = this.#open.get(key)?.record ?? tx.get(consumerRecords, key);
      if (!known) await this.#checkRoom(tx, log, caller);
      member.call.signal.throwIfAborted();
      if (!known && next === undefined) throw new VoltError(Code.Aborted, "the consumer has just been deleted");
      const record = this.#open.get(key)?.record ?? known ?? newRecord(caller, next ?? 0);
      this.requireOwn(tx, caller, log, name, record);
      if (record.next > logs.stateOf(store, log).next)
        throw new VoltError(
          Code.OutOfRange,
          `the consumer ${quote(name)} is ahead of the wire, which has lost messages; rewind it`,
        );
      const settings = this.#settingsAfter(tx, caller, log, record, opening);
      const sameOne = ({ call, instance }: Member): boolean =>
        instance !== "" && instance === member.instance && call.caller.principal === caller.principal;
      const present = this.#open.get(key)?.members.filter((each) => each !== member) ?? [];
      if (!present.every(sameOne)) requireRoomBeside(name, record.mode, settings.mode);

      const consumer =
        this.#open.get(key) ?? new Consumer(this.parts, log, key, name, record, known, () => this.#open.delete(key));
      this.#open.set(key, consumer);
      consumer.settings = settings;
      if (!hasJoined) {
        const earlier = consumer.members.find(sameOne);
        // Takes the earlier call's position, so that a standby does not take over from one that has merely reconnected.
        consumer.members.splice(earlier ? consumer.members.indexOf(earlier) : consumer.members.length, 0, member);
        earlier?.call.abort(new VoltError(Code.Aborted, "a later call of this instance has taken over"));
        onJoin(consumer);
        hasJoined = true;
      }
      consumer.put(tx);
      tx.put(consumersByOwner, keyOf(log.logId, record.owner, name), 0);
    });
  }

  /** Moves a consumer to a sequence number, or with none deletes it. */
  change(caller: Caller, log: LogRef, name: string, next: number | undefined): Promise<void> {
    const key = keyOf(log.logId, name);
    return this.parts.store.write((tx) => {
      const record = tx.get(consumerRecords, key);
      if (!record) throw notFound(`the wire has no consumer ${quote(name)}`);
      this.requireOwn(tx, caller, log, name, record);
      this.#open
        .get(key)
        ?.close(new VoltError(Code.Aborted, `the consumer has been ${next ? "rewound" : "deleted"}`), true);
      if (next)
        return tx.put(consumerRecords, key, {
          ...record,
          next,
          unacknowledged: [],
          early: [],
          gaps: [],
          writer: randomUUID(),
        });
      tx.delete(consumerRecords, key);
      tx.delete(consumersByOwner, keyOf(log.logId, record.owner, name));
    });
  }

  async describe(log: LogRef): Promise<MessageInitShape<typeof ConsumerInfoSchema>[]> {
    const { store, logs, limits } = this.parts;
    const stored = await collect(store.scan(consumerRecords, { prefix: keyOf(log.logId, "") }));
    const { first, next } = logs.stateOf(store, log);
    return stored.map(([key, saved]) => {
      const record = this.#open.get(key)?.record ?? saved;
      return {
        name: lastPart(key),
        owner: record.owner,
        mode: record.mode,
        calls: this.#open.get(key)?.members.length,
        nextSequence: BigInt(record.next),
        unacknowledged: BigInt(record.unacknowledged.reduce((sum, [, count]) => sum + count, 0)),
        remaining: BigInt(next - Math.max(first, record.next)),
        ackWaitMs: ackWaitOf(record, limits),
        maxDeliveries: record.maxDeliveries,
        deadLetterWire: record.deadLetterWireId,
        givenUp: BigInt(record.givenUp),
      };
    });
  }

  /** Acknowledging takes messages from the others who use the name, so the right to subscribe is not enough. */
  requireOwn(reader: Reader, caller: Caller, { wireId }: LogRef, name: string, { owner }: ConsumerSettings): void {
    const { tree, policy } = this.parts;
    if (
      owner === caller.principal ||
      policy.permits(reader, caller, Action.write, tree.resolve(reader, wireId, "wire_id"))
    )
      return;
    const advice = "choose another name, or get the right to write the wire";
    throw permissionDenied(`the consumer ${quote(name)} is someone else's; ${advice}`);
  }

  async #checkRoom(tx: Transaction, { logId }: LogRef, { principal }: Caller): Promise<void> {
    const { limits } = this.parts;
    const own = await collect(tx.scan(consumersByOwner, { prefix: keyOf(logId, principal, "") }));
    if (own.length >= limits.maxConsumersPerIdentity)
      throw overLimit("you have too many consumers on this wire", limits, "maxConsumersPerIdentity", "delete one");
  }

  #settingsAfter(
    tx: Transaction,
    caller: Caller,
    log: LogRef,
    before: ConsumerSettings,
    opening: ConsumerOpening,
  ): ConsumerSettings {
    if (!(opening.mode in ConsumerMode)) throw invalid("open.mode", "must be EXCLUSIVE, STANDBY or SHARED");
    const deadLetters =
      opening.deadLetterWire === undefined
        ? before
        : { deadLetterWireId: opening.deadLetterWire, deadLetterChooser: caller };
    return {
      owner: before.owner,
      mode: opening.mode || before.mode,
      ackWaitMs: opening.ackWaitMs ?? before.ackWaitMs,
      maxDeliveries: opening.maxDeliveries ?? before.maxDeliveries,
      deadLetterWireId: deadLetterLog(tx, this.parts, caller, deadLetters, log.wireId)?.wireId ?? "",
      deadLetterChooser: deadLetters.deadLetterChooser,
    };
  }
}

function newRecord({ principal: owner }: Caller, next: number): ConsumerRecord {
  return {
    owner,
    mode: ConsumerMode.EXCLUSIVE,
    maxDeliveries: 0,
    deadLetterWireId: "",
    next,
    unacknowledged: [],
    givenUp: 0,
  };
}

function requireRoomBeside(name: string, present: ConsumerMode, wanted: ConsumerMode): void {
  if (present === ConsumerMode.EXCLUSIVE)
    throw new VoltError(Code.AlreadyExists, `the consumer ${quote(name)} is exclusive, and is in use`);
  if (present !== wanted)
    throw failedPrecondition(`the consumer ${quote(name)} is in use as ${ConsumerMode[present]?.toLowerCase()}`);
}
