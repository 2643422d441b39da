import { invalid } from "../../../base/errors.js";
import { parsePayload, whyNotJson } from "../../../base/json/payloads.js";
import { rawLines, textLines } from "../lines.js";

/** The messages of `wire pub`: its arguments, or else the lines of stdin. It knows where each one came from. */
export class InputMessages implements AsyncIterable<Uint8Array> {
  /** The total of blank lines skipped before message number `from`. */
  readonly #skips: { readonly from: number; readonly lines: number }[] = [];

  constructor(
    private readonly given: readonly string[],
    private readonly form: { readonly isRaw: boolean; readonly isJson: boolean },
  ) {}

  /** Such as "line 12", for the message with this number, from 1. */
  originOf(number: number): string {
    if (this.given.length > 0) return `argument ${number}`;
    return `line ${number + (this.#skips.findLast(({ from }) => from <= number)?.lines ?? 0)}`;
  }

  /** Ends a wait for the next line with this error. Otherwise a broken call goes unnoticed until a line comes. */
  readonly abort = (error: Error): void => {
    if (this.given.length === 0) process.stdin.on("error", () => {}).destroy(error);
  };

  async *[Symbol.asyncIterator](): AsyncIterator<Uint8Array> {
    let number = 0;
    for await (const message of this.given.length > 0 ? this.given.map((text) => Buffer.from(text)) : this.#lines()) {
      number++;
      // The node would refuse its whole batch, with the good lines before it.
      if (this.form.isJson && !parsePayload(message))
        throw invalid(this.originOf(number), `is not JSON, as this wire requires: ${whyNotJson(message)}`);
      yield message;
    }
  }

  /** A JSON wire skips blank lines. On other wires they are messages, except at the end of a text. */
  async *#lines(): AsyncIterable<Buffer> {
    if (this.form.isRaw) return yield* rawLines(process.stdin);
    let sent = 0;
    let blanks = 0;
    for await (const line of textLines(process.stdin)) {
      if (this.form.isJson ? isBlank(line) : line.length === 0) {
        blanks++;
        continue;
      }
      if (this.form.isJson && blanks > 0)
        this.#skips.push({ from: sent + 1, lines: blanks + (this.#skips.at(-1)?.lines ?? 0) });
      else for (; blanks > 0; blanks--) yield Buffer.alloc(0);
      blanks = 0;
      sent++;
      yield line;
    }
    if (!this.form.isJson && sent === 0) for (; blanks > 0; blanks--) yield Buffer.alloc(0);
  }
}

function isBlank(line: Buffer): boolean {
  return line.every((byte) => byte === 0x20 || byte === 0x09 || byte === 0x0d);
}
