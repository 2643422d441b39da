import { ByteSemaphore } from "../../base/async/byte-semaphore.js";
import { Queue } from "../../base/async/queue.js";
import { seal, unseal } from "../../base/crypto/sealed.js";
import { type Code, callerGone, unavailable, VoltError } from "../../base/errors.js";
import { type Limits, messageOverheadBytes } from "../../base/limits.js";
import type { Duplex } from "../../rpc/exchange.js";

/** What a part of a frame is. Each has this in one byte, then its length in four, then its bytes. */
enum Part {
  /** The start or the middle of a message. */
  piece = 0,
  /** A message, or the last of one. */
  message = 1,
  /** The sender has no more, perhaps because of an error. It is delivered in order. */
  end = 2,
  credit = 3,
  /** The sender has closed the pipe. */
  cut = 4,
}

type Piece = readonly [kind: Part, bytes: Uint8Array];

export interface PipeTransport {
  readonly key: Buffer;
  readonly isOpener: boolean;
  readonly pieceBytes: number;
  send(frame: Uint8Array): void;
  onClose(): void;
}

const gap = unavailable("NATS lost a message between two members of the pool; try again");
/** Both ends must count alike, so this is part of the protocol and not a limit. */
const windowBytes = 1024 * 1024;
const headBytes = 5;

const costOf = (bytes: Uint8Array): number => bytes.length + messageOverheadBytes;

/**
 * Messages in both directions between two members, over core NATS. Each frame is sealed with its number, so the one after
 * a lost frame does not open, and the pipe fails there. The receiver gives credit only for what its reader has taken.
 */
export class Pipe implements Duplex<Uint8Array, Uint8Array> {
  readonly #inbox = new Queue<Piece>();
  readonly #unsent: ByteSemaphore;
  readonly #abort = new AbortController();
  readonly #frames = { sent: 0, received: 0 };
  #outbox: Piece[] = [];
  #creditBytes = windowBytes;
  #ungrantedBytes = 0;
  #isFlushDue = false;
  #hasEnded = false;
  #isClosed = false;
  /** Counts of ticks. */
  readonly #idle = { sending: 0, receiving: 0 };

  constructor(
    private readonly transport: PipeTransport,
    limits: Limits,
  ) {
    this.#unsent = new ByteSemaphore(limits.maxUnsentBytes);
  }

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  get congested(): boolean {
    return this.#unsent.exhausted;
  }

  async read(): Promise<Uint8Array | undefined> {
    const pieces: Uint8Array[] = [];
    for (let piece = await this.#inbox.read(); piece; piece = await this.#inbox.read()) {
      const [kind, bytes] = piece;
      this.#ungrantedBytes += costOf(bytes);
      if (this.#ungrantedBytes >= windowBytes / 4) this.#flushSoon();
      pieces.push(bytes);
      if (kind === Part.message) return pieces.length === 1 ? bytes : Buffer.concat(pieces);
    }
    return undefined;
  }

  post(message: Uint8Array): void {
    if (this.#hasEnded) return;
    const { pieceBytes } = this.transport;
    for (let start = 0; start === 0 || start < message.length; start += pieceBytes) {
      const kind = start + pieceBytes < message.length ? Part.piece : Part.message;
      this.#queue([kind, message.subarray(start, start + pieceBytes)]);
    }
  }

  ready(): Promise<void> {
    return this.#unsent.ready();
  }

  /** After all that was posted, the other end reads the end, or this error. */
  end(error?: VoltError): void {
    if (!this.#hasEnded) this.#queue([Part.end, encodeError(error)]);
    this.#hasEnded = true;
  }

  /** Fails reads and waits. What was posted still goes out. */
  abort(reason: VoltError): void {
    this.#inbox.fail(reason);
    this.#unsent.fail(reason);
    this.#abort.abort(reason);
  }

  /** Closes the pipe at once, at both ends. */
  close(reason = callerGone): void {
    if (!this.#isClosed) this.#send([[Part.cut, encodeError(reason)]]);
    this.#drop(reason);
  }

  /** False if the frame was not the next one. */
  receive(frame: Uint8Array): boolean {
    const content = unseal(this.transport.key, frame, `${!this.transport.isOpener} ${this.#frames.received++}`);
    if (!content) this.close(gap);
    this.#idle.receiving = 0;
    for (let at = 0; content && at < content.length; ) {
      const kind = content[at] as Part;
      const start = at + headBytes;
      at = start + content.readUInt32LE(at + 1);
      this.#take(kind, content.subarray(start, at));
    }
    return content !== undefined;
  }

  /** Sends an empty frame as a heartbeat, which also reveals a lost last frame. Returns the ticks since a frame arrived. */
  tick(): number {
    const isOpening = this.transport.isOpener && this.#frames.sent === 0;
    const maySend = this.transport.isOpener || this.#frames.received > 0;
    if (maySend && (this.#idle.sending++ > 0 || isOpening)) this.#send([]);
    return this.#idle.receiving++;
  }

  #take(kind: Part, bytes: Buffer): void {
    if (kind === Part.end) this.#inbox.close(decodeError(bytes));
    else if (kind === Part.cut) this.#drop(decodeError(bytes) ?? callerGone);
    else if (kind !== Part.credit) this.#inbox.push([kind, bytes], bytes.length);
    else {
      this.#creditBytes += bytes.readUInt32LE();
      this.#flushSoon();
    }
  }

  #drop(reason: VoltError): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#hasEnded = true;
    this.#outbox = [];
    this.transport.onClose();
    this.abort(reason);
  }

  #queue(piece: Piece): void {
    this.#outbox.push(piece);
    this.#unsent.take(costOf(piece[1]));
    this.#flushSoon();
  }

  /** Lets what is posted in this tick share a frame. */
  #flushSoon(): void {
    if (!this.#isFlushDue) process.nextTick(() => this.#flush());
    this.#isFlushDue = true;
  }

  #flush(): void {
    this.#isFlushDue = false;
    if (this.#isClosed) return;
    let frame: Piece[] = [];
    let frameBytes = 0;
    let count = 0;
    if (this.#ungrantedBytes >= windowBytes / 4) {
      const credit = Buffer.allocUnsafe(4);
      credit.writeUInt32LE(this.#ungrantedBytes);
      frame = [[Part.credit, credit]];
      this.#ungrantedBytes = 0;
    }
    for (const piece of this.#outbox) {
      if (this.#creditBytes <= 0 && piece[0] !== Part.end) break;
      const cost = costOf(piece[1]);
      if (frameBytes > 0 && frameBytes + cost > this.transport.pieceBytes) {
        this.#send(frame);
        frame = [];
        frameBytes = 0;
      }
      frame.push(piece);
      frameBytes += cost;
      this.#creditBytes -= cost;
      count++;
      this.#unsent.release(cost);
    }
    this.#outbox = this.#outbox.slice(count);
    if (frame.length > 0) this.#send(frame);
  }

  #send(pieces: readonly Piece[]): void {
    const content = Buffer.allocUnsafe(pieces.reduce((sum, [, bytes]) => sum + headBytes + bytes.length, 0));
    let at = 0;
    for (const [kind, bytes] of pieces) {
      content[at] = kind;
      content.set(bytes, content.writeUInt32LE(bytes.length, at + 1));
      at += headBytes + bytes.length;
    }
    this.#idle.sending = 0;
    this.transport.send(seal(this.transport.key, content, `${this.transport.isOpener} ${this.#frames.sent++}`));
  }
}

function encodeError(error: VoltError | undefined): Buffer {
  return Buffer.from(error ? JSON.stringify([error.code, error.message.slice(0, 2000)]) : "");
}

function decodeError(bytes: Buffer): VoltError | undefined {
  return bytes.length > 0 ? new VoltError(...(JSON.parse(String(bytes)) as [Code, string])) : undefined;
}
