import { bytesText } from "../../../base/text.js";
import { tell } from "../output.js";
import type { OnProgress } from "./side.js";

const redrawMs = 200;
/** The rate is averaged over this many redraws. */
const rateSamples = 25;
const maxBarColumns = 30;

/** Counts a transfer's bytes, and on a terminal shows them in one line that is gone at the end. */
export class Progress {
  /** The content that has crossed the network. */
  movedBytes = 0;
  #total = { files: 0, bytes: 0 };
  readonly #done = { files: 0, bytes: 0 };
  readonly #samples: { readonly atMs: number; readonly movedBytes: number }[] = [];
  #timer: NodeJS.Timeout | undefined;
  #drawn = false;
  #lastNotice = "";

  /** The size of each file. A stream's is NaN. */
  expect(sizes: readonly number[]): void {
    this.#total = { files: sizes.length, bytes: sizes.reduce((sum, size) => sum + size, 0) };
    if (!process.stderr.isTTY || process.env.TERM === "dumb") return;
    this.#samples.push({ atMs: performance.now(), movedBytes: this.movedBytes });
    this.#timer ??= setInterval(() => this.#draw(), redrawMs).unref();
  }

  /** Whether some content has moved, and the total size is known. */
  get isMidway(): boolean {
    return this.movedBytes > 0 && this.#total.bytes > 0;
  }

  /** Tracks one file's progress. */
  meter(size: number): { readonly onProgress: OnProgress; end(): void } {
    let counted = 0;
    const onProgress: OnProgress = (position, movedBytes) => {
      this.#done.bytes += position - counted;
      counted = position;
      this.movedBytes += movedBytes;
      if (movedBytes > 0) this.#lastNotice = "";
    };
    const end = (): void => {
      onProgress(size || counted, 0);
      this.#done.files++;
    };
    return { onProgress, end };
  }

  tell(line: string): void {
    this.#erase();
    tell(line);
  }

  /** Every call in flight fails with the same disconnection, so it is reported once. */
  readonly onRetry = (error: Error): void => {
    if (this.#lastNotice === "") this.tell(`The link broke (${error.message}). Trying again.`);
    this.#lastNotice = error.message;
  };

  close(): void {
    clearInterval(this.#timer);
    this.#erase();
  }

  #draw(): void {
    const total = this.#total;
    const done = this.#done;
    const atMs = performance.now();
    if (this.#samples.push({ atMs, movedBytes: this.movedBytes }) > rateSamples) this.#samples.shift();
    const [first = { atMs: 0, movedBytes: 0 }] = this.#samples;
    const rate = Math.round((1000 * (this.movedBytes - first.movedBytes)) / (atMs - first.atMs));
    const share = Math.min(1, done.bytes / total.bytes);
    const sized = total.bytes > 0;
    const text = [
      sized && `${Math.floor(100 * share)}%`.padStart(4),
      bytesText(done.bytes) + (sized ? ` of ${bytesText(total.bytes)}` : ""),
      `${bytesText(rate)}/s`,
      sized && `${rate > 0 ? clockText(Math.max(0, total.bytes - done.bytes) / rate) : "-:--"} left`,
      total.files > 1 && `${done.files}/${total.files} files`,
    ]
      .filter(Boolean)
      .join("  ");
    // A line that wraps could not be drawn over.
    const columns = (process.stderr.columns || 80) - 1;
    const width = sized ? Math.min(maxBarColumns, columns - text.length - 3) : 0;
    const bar = width >= 5 ? `[${"#".repeat(Math.floor(share * width)).padEnd(width, "-")}] ` : "";
    process.stderr.write(`\r${(bar + text).slice(0, columns)}\x1b[K`);
    this.#drawn = true;
  }

  #erase(): void {
    if (this.#drawn) process.stderr.write("\r\x1b[K");
    this.#drawn = false;
  }
}

/** "0:07", "12:30" or "3:05:00". */
function clockText(seconds: number): string {
  const whole = Math.ceil(seconds);
  const two = (number: number): string => String(number % 60).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  return `${minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes)}`}:${two(whole)}`;
}
