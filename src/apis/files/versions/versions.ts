import { randomUUID } from "node:crypto";
import { rm } from "node:fs/promises";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { collect } from "../../../base/async/collect.js";
import { VoltError } from "../../../base/errors.js";
import type { Core } from "../../../core/core.js";
import type { CheckContext } from "../../../core/feature.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import { keyOf, sortable } from "../../../core/store/table.js";
import type { Transaction } from "../../../core/store/transaction.js";
import type { Caller } from "../../../rpc/route.js";
import type { ContentStore } from "../content/content-store.js";
import { ContentWriter } from "../content/content-writer.js";
import type { Guard } from "../location.js";
import {
  holderOf,
  indexVersion,
  keyOfHolder,
  type VersionRecord,
  versionCounts,
  versionExpiries,
  versionKey,
  versionRecords,
} from "./records.js";

interface Parts extends Pick<Core, "store" | "tree" | "rules" | "quotas" | "limits" | "log"> {
  readonly contents: ContentStore;
}

const expiryBatchSize = 256;

/** Keeps the content that syncs replace and delete, until it expires. It checks no access. */
export class FileVersions {
  readonly #expiry: CoalescingTask;
  readonly #timer: NodeJS.Timeout;

  constructor(private readonly parts: Parts) {
    this.#expiry = new CoalescingTask(
      (signal) => this.#expire(signal),
      parts.log,
      "old versions of files could not be removed",
    );
    this.#timer = setInterval(this.#expiry.start, parts.limits.recheckMs);
    parts.tree.onChange((tx, { before, after }) =>
      before && !after && tx.get(versionCounts, before.id) ? this.#dropAll(tx, before.id) : undefined,
    );
  }

  /** A deletion needs no room, since it frees as much. */
  async keep(
    tx: Transaction,
    { principal }: Caller,
    { topId, names, keepMs }: Guard,
    file: ResourceRecord,
    isDeleted: boolean,
  ): Promise<void> {
    const { store, quotas } = this.parts;
    const { content, owner } = file;
    if (!keepMs || !content?.size) return;
    if (!isDeleted && !quotas.allows(tx, owner, content.size)) {
      const { code, message } = quotas.refusal(owner);
      throw new VoltError(code, `${message}; earlier versions count, until \`voltmesh versions --purge\``);
    }
    const version = {
      id: randomUUID().replaceAll("-", "").slice(0, 12),
      file: { ...file, description: "", content },
      keptMs: Math.floor(store.clock.now()),
      lifeMs: keepMs,
      isDeleted,
      actor: principal,
      wasRestricted: await this.#isRestricted(tx, file, topId),
    };
    this.#put(tx, versionKey(topId, names.join("/"), version), version);
  }

  drop(tx: Transaction, key: string): VersionRecord | undefined {
    const version = tx.get(versionRecords, key);
    if (!version) return undefined;
    tx.delete(versionRecords, key);
    indexVersion(tx, key, version, -1);
    this.parts.contents.files.count(tx, { before: { ...version.file, id: holderOf(key) }, after: undefined });
    return version;
  }

  /** Moves a version out of an append file, to one that follows the encryption setting. False if the holder is no version. */
  async rewrite(holderId: string, signal: AbortSignal): Promise<boolean> {
    const { store, tree, contents } = this.parts;
    const key = tree.get(store, holderId) ? undefined : keyOfHolder(holderId);
    const version = key && store.get(versionRecords, key);
    if (!version) return false;
    const path = contents.files.temporaryPath();
    const writer = new ContentWriter(await contents.create(path, ""));
    try {
      contents.requireRoom(writer.file, version.file.content.size);
      for await (const block of contents.read(version.file.content, signal)) await writer.write(block);
      const content = await writer.finish();
      await contents.save({ file: writer.file, path, checksums: writer.checksums }, content, async (tx) => {
        if (this.drop(tx, key)) this.#put(tx, key, { ...version, file: { ...version.file, content } });
      });
      return true;
    } finally {
      await writer.file.handle.close();
      await rm(path, { force: true });
    }
  }

  close(): Promise<void> {
    clearInterval(this.#timer);
    return this.#expiry.close();
  }

  #put(tx: Transaction, key: string, version: VersionRecord): void {
    tx.put(versionRecords, key, version);
    indexVersion(tx, key, version, 1);
    this.parts.contents.files.count(tx, { before: undefined, after: { ...version.file, id: holderOf(key) } });
  }

  async #isRestricted(tx: Transaction, file: ResourceRecord, topId: string): Promise<boolean> {
    const { tree, rules } = this.parts;
    const lasting = new Set([topId, ...tree.ancestors(tx, tree.resolve(tx, topId, "resource_id")).keys()]);
    for (const id of [file.id, ...tree.ancestors(tx, file).keys()].filter((each) => !lasting.has(each)))
      for await (const { decision } of rules.ofResource(tx, id)) if (decision === "deny") return true;
    return false;
  }

  async #dropAll(tx: Transaction, topId: string): Promise<void> {
    for await (const [key] of tx.scan(versionRecords, { prefix: keyOf(topId, "") })) this.drop(tx, key);
  }

  async #expire(signal: AbortSignal): Promise<void> {
    const { store } = this.parts;
    const nowKey = sortable(Math.floor(store.clock.now()) + 1);
    for (let after: string | undefined; !signal.aborted; ) {
      const batch = await collect(store.scan(versionExpiries, { prefix: "", after, limit: expiryBatchSize }));
      const due = batch.map(([key]) => key).filter((key) => key < nowKey);
      if (due.length === 0) return;
      after = due.at(-1);
      await store.write((tx) => {
        for (const key of due.map((each) => each.slice(each.indexOf("\0") + 1))) {
          const version = tx.get(versionRecords, key);
          // A jump of the clock ages nothing.
          if (version && version.keptMs <= store.clock.ago(version.lifeMs)) this.drop(tx, key);
        }
      });
    }
  }
}

export async function checkVersions({ inspection, holdContent }: CheckContext): Promise<void> {
  inspection.derives(versionExpiries, versionCounts);
  for await (const [key, version] of inspection.records(versionRecords)) {
    indexVersion(inspection.expected, key, version, 1);
    holdContent(inspection.expected, holderOf(key), version.file.owner, version.file.content);
  }
}
