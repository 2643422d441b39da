import { randomUUID } from "node:crypto";
import { constants, open, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { CoalescingTask } from "../../../base/async/coalescing-task.js";
import { KeyedMutex } from "../../../base/async/keyed-mutex.js";
import { sha256 } from "../../../base/crypto/keys.js";
import { Code, VoltError } from "../../../base/errors.js";
import { makeDirectory } from "../../../base/fs/disk.js";
import type { Core } from "../../../core/core.js";
import type { Content } from "../../../core/resources/record.js";
import { jsonTable } from "../../../core/store/table.js";
import type { Call } from "../../../rpc/route.js";
import type { DiskAccess, DiskAddress } from "../disk/disk-access.js";
import type { FileEntry, Upload, UploadPlan } from "../location.js";
import type { ContentStore, Staged } from "./content-store.js";
import { ContentWriter } from "./content-writer.js";
import type { Charge, Reservations } from "./reservations.js";
import { StoredFile } from "./stored-file.js";

interface Parts extends Pick<Core, "store" | "limits" | "log"> {
  readonly contents: ContentStore;
  readonly disks: DiskAccess;
  readonly reservations: Reservations;
}

/** An unfinished upload's file, recorded so that after a restart it can be resumed, or removed from a linked folder. */
interface PartialUpload {
  readonly name: string;
  readonly principal: string;
  /** Whose quota it counts against. Empty in a folder on disk. */
  readonly payer: string;
  /** Empty if it cannot be resumed. */
  readonly hash: string;
  readonly size: number;
  readonly encrypted: boolean;
  readonly touchedMs: number;
  /** Its folder, unless that is the node's own. */
  readonly disk?: DiskAddress | undefined;
}

/** Where an upload is going. */
export interface Destination<Result = FileEntry> {
  /** Identifies it among the caller's uploads, across restarts too. */
  readonly id: string;
  /** It is encrypted whatever the node's settings are. Such an upload must not be resumable. */
  readonly isSecret?: boolean;
  /** Unset for a folder on disk. */
  readonly charge?: Charge;
  /** Set for a folder on disk, so that the bytes are staged on the destination's file system. */
  readonly disk?: { readonly address: DiskAddress; pathOf(name: string): string };
  commit(staged: Staged, content: Content): Promise<Result>;
}

export type Uploader = Pick<Call, "caller" | "signal" | "abort" | "hold">;

const partials = jsonTable<PartialUpload>("partial-uploads");
/** A smaller upload is quicker to send again than to record. */
const minResumableBytes = 256 * 1024;
/** With less free space than this, no interrupted upload is kept. */
const minSpareBytes = 1024 * 1024;
const takenOver = new VoltError(Code.Aborted, "a later call of yours has taken this upload over");

/** Tracks uploads until they are committed or discarded, and keeps interrupted ones for resuming. */
export class Uploads {
  readonly #partials = new Map<string, PartialUpload>();
  readonly #locks = new KeyedMutex();
  readonly #directory: string;
  readonly #expiry: CoalescingTask;
  readonly #timer: NodeJS.Timeout;

  private constructor(private readonly parts: Parts) {
    this.#directory = join(parts.contents.files.directory, "partial");
    this.#expiry = new CoalescingTask(() => this.#expire(), parts.log, "abandoned uploads could not be removed");
    this.#timer = setInterval(this.#expiry.start, parts.limits.recheckMs);
  }

  static async open(parts: Parts): Promise<Uploads> {
    await makeDirectory(join(parts.contents.files.directory, "partial"));
    const uploads = new Uploads(parts);
    for await (const [key, partial] of parts.store.scan(partials, { prefix: "" })) {
      // After a crash the record has not kept up with the file.
      const file = partial.disk ? undefined : await stat(join(uploads.#directory, partial.name)).catch(() => undefined);
      uploads.#partials.set(key, { ...partial, size: file?.size ?? 0 });
    }
    uploads.#expiry.start();
    return uploads;
  }

  /** The size of an identity's interrupted uploads. */
  idleBytesOf(payer: string): number {
    return this.#idle((partial) => partial.payer === payer).reduce((sum, [, { size }]) => sum + size, 0);
  }

  async begin<Result>(call: Uploader, destination: Destination<Result>, plan: UploadPlan): Promise<Upload<Result>> {
    const { contents, reservations } = this.parts;
    const { charge, disk } = destination;
    const hash = (plan.size ?? 0) > minResumableBytes ? (plan.resumableHash ?? "") : "";
    const key = hash ? sha256(JSON.stringify([call.caller.principal, destination.id])).toString("hex") : randomUUID();
    const releaseLock = await this.#locks.take(key, () => call.abort(takenOver));
    const reservation = charge && reservations.open(charge);
    let path = "";
    let keep = Boolean(hash);
    let writer: ContentWriter | undefined;

    const reserve = async (bytes: number): Promise<void> => {
      if (!charge || !reservation || reservation.grow(bytes, () => this.idleBytesOf(charge.payer))) return;
      await this.#discardIdle(({ payer }) => payer === charge.payer);
    };
    const requireRoom = ({ file }: ContentWriter, bytes: number): void => {
      try {
        contents.requireRoom(file, bytes);
      } catch (error) {
        keep = false;
        throw error;
      }
    };
    const close = async (): Promise<void> => {
      try {
        // What fills the disk, or has to be encrypted now, is not worth keeping.
        keep &&= await (writer?.flush() ?? Promise.resolve()).then(
          () => Boolean(disk) || writer?.file.encrypted !== false || !contents.encrypts,
          () => false,
        );
        await writer?.file.handle.close();
        if (keep) await this.#touch(key, writer?.size);
        else {
          if (path) await rm(path, { force: true });
          await this.#forget(key);
        }
      } finally {
        reservation?.release();
        releaseLock();
        if (keep) this.#expiry.start();
      }
    };

    try {
      await reserve(plan.size ?? 0);
      const owners = { principal: call.caller.principal, payer: charge?.payer ?? "" };
      const partial = hash || disk ? await this.#claim(key, { ...owners, hash, disk: disk?.address }) : undefined;
      path = partial
        ? (disk?.pathOf(partial.name) ?? join(this.#directory, partial.name))
        : contents.files.temporaryPath();
      writer = partial
        ? await this.#resumedWriter(path, partial, plan.size ?? 0, call.signal)
        : new ContentWriter(await contents.create(path, "", destination.isSecret));
      requireRoom(writer, (plan.size ?? 0) - writer.size);
      if (!disk) call.hold(() => contents.requireEncryptedIfOn((writer as ContentWriter).file));
    } catch (error) {
      await close();
      throw error;
    }

    const opened = writer;
    return {
      get size() {
        return opened.size;
      },
      async write(block) {
        const size = opened.size + block.length;
        if (plan.size === undefined) await reserve(size);
        else if (size > plan.size) {
          keep = false;
          throw new VoltError(Code.DataLoss, `more than the expected ${plan.size} bytes arrived; send them again`);
        }
        requireRoom(opened, block.length);
        await opened.write(block);
      },
      async commit(verify) {
        if (opened.size < (plan.size ?? 0))
          throw new VoltError(Code.DataLoss, `the upload ended after ${opened.size} of ${plan.size} expected bytes`);
        keep = false;
        const content = await opened.finish();
        verify(content);
        // The commit counts the bytes, and they must not count twice meanwhile.
        reservation?.release();
        return destination.commit({ file: opened.file, path, checksums: opened.checksums }, content);
      },
      close,
    };
  }

  /** For when encryption is turned on. Uploads that are under way end by themselves, and this waits for that. */
  async discardPlain(): Promise<void> {
    const plain = [...this.#partials].filter(([, { encrypted, disk }]) => !encrypted && !disk);
    for (const [key, { name }] of plain)
      await this.#locks.with(key, async () =>
        this.#partials.get(key)?.name === name ? this.#discard(key) : undefined,
      );
  }

  close(): Promise<void> {
    clearInterval(this.#timer);
    return this.#expiry.close();
  }

  /** The record of an earlier try at the same content, or a new record, which is committed before its file is made. */
  async #claim(
    key: string,
    wanted: Pick<PartialUpload, "principal" | "payer" | "hash" | "disk">,
  ): Promise<PartialUpload> {
    const { store, contents } = this.parts;
    const encrypted = contents.encrypts && !wanted.disk;
    const earlier = this.#partials.get(key);
    if (earlier?.hash === wanted.hash && earlier.encrypted === encrypted) return earlier;
    await this.#discard(key);
    const partial = {
      ...wanted,
      name: `.voltmesh-${randomUUID()}.part`,
      size: 0,
      encrypted,
      touchedMs: store.clock.now(),
    };
    await store.write((tx) => tx.put(partials, key, partial));
    this.#partials.set(key, partial);
    return partial;
  }

  async #resumedWriter(
    path: string,
    partial: PartialUpload,
    size: number,
    signal: AbortSignal,
  ): Promise<ContentWriter> {
    const { contents } = this.parts;
    const handle = await open(path, constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW, 0o600);
    try {
      const { encrypted, name } = partial;
      const file = encrypted ? await StoredFile.unlock(handle, contents.key, name) : new StoredFile(handle);
      if (file) return await ContentWriter.resume(file, size, signal);
      await handle.truncate();
      return new ContentWriter(await StoredFile.start(handle, contents.key, name));
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  async #touch(key: string, size: number | undefined): Promise<void> {
    const before = this.#partials.get(key);
    if (!before) return;
    const partial = { ...before, size: size ?? before.size, touchedMs: this.parts.store.clock.now() };
    this.#partials.set(key, partial);
    await this.parts.store.write((tx) => tx.put(partials, key, partial));
  }

  #idle(test: (partial: PartialUpload) => boolean): [key: string, partial: PartialUpload][] {
    return [...this.#partials].filter(([key, partial]) => !this.#locks.isTaken(key) && test(partial));
  }

  async #expire(): Promise<void> {
    const { store, limits } = this.parts;
    // Nobody can delete interrupted uploads, so they must not be what keeps the volume full.
    const isFull = this.#partials.size > 0 && store.database.reserve.measure().spareBytes < minSpareBytes;
    const abandonedMs = isFull ? Number.POSITIVE_INFINITY : store.clock.ago(limits.partialUploadLifeMs);
    const counts = new Map<string, number>();
    const surplus = new Set<PartialUpload>();
    for (const [, partial] of this.#idle(() => true).sort(([, a], [, b]) => b.touchedMs - a.touchedMs)) {
      const { principal, hash, touchedMs } = partial;
      const count = (counts.get(principal) ?? 0) + 1;
      if (!hash || count > limits.maxPartialUploads || touchedMs <= abandonedMs) surplus.add(partial);
      else counts.set(principal, count);
    }
    return this.#discardIdle((partial) => surplus.has(partial));
  }

  async #discardIdle(test: (partial: PartialUpload) => boolean): Promise<void> {
    await Promise.all(this.#idle(test).map(([key]) => this.#locks.with(key, () => this.#discard(key))));
  }

  async #discard(key: string): Promise<void> {
    const { name, disk } = this.#partials.get(key) ?? {};
    if (!name) return;
    await (disk ? this.parts.disks.discard(disk, name) : rm(join(this.#directory, name), { force: true }));
    await this.#forget(key);
  }

  async #forget(key: string): Promise<void> {
    if (!this.#partials.has(key)) return;
    await this.parts.store.write((tx) => tx.delete(partials, key));
    this.#partials.delete(key);
  }
}
