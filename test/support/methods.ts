import { vi } from "vitest";
import { Dispatcher } from "../../src/rpc/dispatcher.js";
import { newNode } from "./nodes.js";

/** Every route that a node registers. */
export async function methodTable() {
  const spy = vi.spyOn(Dispatcher.prototype, "add");
  await newNode();
  const routes = spy.mock.calls.flatMap(([added]) => added);
  spy.mockRestore();
  return routes;
}

/** Sends a method its messages, and gives its answers: all of them, or of a stream the first `count`. */
export async function callWith(client, { parent, localName, methodKind }, messages, { count = 1, signal } = {}) {
  const [call, answers] = [client.service(parent)[localName], []];
  if (methodKind === "unary") return [await call(messages[0], { signal })];
  if (methodKind === "server_streaming") {
    for await (const answer of call(messages[0], { signal })) if (answers.push(answer) >= count) break;
    return answers;
  }
  const stream = await call({ signal });
  for (const message of messages) stream.post(message);
  stream.end();
  for (let answer = await stream.read(); answer && answers.push(answer) < count; ) answer = await stream.read();
  stream.cancel();
  return answers;
}

export const textOf = (value) =>
  JSON.stringify(value, function (key, each) {
    return this[key] instanceof Uint8Array
      ? Buffer.from(this[key]).toString("latin1")
      : typeof each === "bigint"
        ? String(each)
        : each;
  });
