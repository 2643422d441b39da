import { createInterface } from "node:readline";
import { Writable } from "node:stream";
import { Code, invalid, VoltError } from "../errors.js";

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
