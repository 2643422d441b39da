import { createInterface } from "node:readline";
import { Writable } from "node:stream";
import { Code, invalid, VoltError } from "../errors.js";
import { bytesText } from "../text.js";

/** The first line of a file. */
export async function readSecretFile(path: string): Promise<string> {
  const { readTextFile } = await import("../client/json-file.js");
  const [secret] = (await readTextFile(path)).split(/\r?\n/);
  if (!secret) throw invalid(path, "must have the passphrase on its first line");
  return secret;
}

/** One line of stdin for each prompt. On a terminal the prompts are shown, and the typing is not. */
export async function askSecrets(prompts: readonly string[]): Promise<string[]> {
  const terminal = process.stdin.isTTY === true;
  const reader = createInterface({
    input: process.stdin,
    output: new Writable({ write: (_data, _encoding, done) => done() }),
    terminal,
  });
  reader.on("SIGINT", () => reader.close());
  const lines = reader[Symbol.asyncIterator]();
  const answers: string[] = [];
  try {
    for (const prompt of prompts) {
      if (terminal) process.stderr.write(prompt);
      const { done, value } = await lines.next();
      if (terminal) process.stderr.write("\n");
      if (done) throw new VoltError(Code.Cancelled, `the input ended before "${prompt.replace(/: $/, "")}"`);
      answers.push(value);
    }
    return answers;
  } finally {
    reader.close();
  }
}

/** Asks twice on a terminal, and otherwise takes one line. */
export async function askNewPassword(): Promise<string> {
  const [password = "", again = password] = await askSecrets([
    "New password: ",
    ...(process.stdin.isTTY ? ["The same again: "] : []),
  ]);
  if (password !== again) throw invalid("the password", "must be typed the same twice");
  return password;
}

/** Only stops endless input. The node has the real limits, which its owner may have changed. */
const maxInputBytes = 64 * 1024 * 1024;

export function requireInputFits(what: string, bytes: number): void {
  if (bytes > maxInputBytes) throw invalid(what, `is over ${bytesText(maxInputBytes)}, the most that a command reads`);
}

export async function readStdin(): Promise<Buffer> {
  const pieces: Buffer[] = [];
  let bytes = 0;
  for await (const piece of process.stdin as AsyncIterable<Buffer>) {
    bytes += piece.length;
    requireInputFits("the input", bytes);
    pieces.push(piece);
  }
  return Buffer.concat(pieces);
}
