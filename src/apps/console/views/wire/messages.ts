// A page of a wire's messages. What it costs does not depend on how many the wire holds, or how fast they come.

import { useState } from "preact/hooks";
import { pause } from "../../../../base/async/abort.js";
import { collect } from "../../../../base/async/collect.js";
import { isObject, type Json } from "../../../../base/json/values.js";
import { bytesText } from "../../../../base/text.js";
import {
  type GetWireInfoResponse,
  MessageAPI,
  type StartPosition,
  type VoltClient,
  type WireMessage,
} from "../../../../client/browser/index.js";
import { throttled, useSession, useStream } from "../../hooks.js";

export interface Line {
  readonly sequence: number;
  readonly timeMs: number;
  readonly key: string;
  readonly producer: string;
  readonly text: string;
  /** The numbers in it, by their field. That of a message which is itself a number is ".". */
  readonly numbers: Map<string, number>;
}

export interface Page {
  readonly info: GetWireInfoResponse;
  /** Oldest first. */
  readonly lines: readonly Line[];
}

type Message = Pick<WireMessage, "sequence" | "time" | "payload"> & Partial<Pick<WireMessage, "key" | "producerName">>;

export const pageSize = 50;
/** Of a live wire, which has only what the page has seen. */
const kept = 500;
const maxChars = 2000;
export const maxFields = 32;
const paintMs = 250;
const utf8 = new TextDecoder("utf-8", { fatal: true });

function lineOf({ sequence, time, payload, key = "", producerName: producer = "" }: Message): Line {
  const numbers = new Map<string, number>();
  const add = (value: Json, path: string): void => {
    if (typeof value === "number" && Number.isFinite(value) && numbers.size < maxFields)
      numbers.set(path || ".", value);
    if (isObject(value))
      for (const [name, member] of Object.entries(value)) add(member, path ? `${path}.${name}` : name);
  };
  let text = `${bytesText(payload.length)} that are not text`;
  try {
    text = utf8.decode(payload);
    add(JSON.parse(text) as Json, "");
  } catch {}
  return {
    sequence: Number(sequence),
    timeMs: Number(time),
    key,
    producer,
    numbers,
    text: text.length > maxChars ? `${text.slice(0, maxChars)}…` : text,
  };
}

async function followLive(
  client: VoltClient,
  id: string,
  signal: AbortSignal,
  show: (lines: Line[]) => void,
): Promise<void> {
  const messages = await client.wires.subscribe(id, { signal });
  const latest: Message[] = [];
  const paint = throttled(paintMs, () => signal.aborted || show(latest.map(lineOf)));
  let sequence = 0n;
  show([]);
  for await (const payload of messages) {
    if (latest.push({ sequence: ++sequence, time: BigInt(Date.now()), payload }) > kept) latest.shift();
    paint();
  }
}

/** From a place, or without one the latest, as they come. */
export function useMessages(id: string, from: number | Date | undefined): { page: Page | undefined; problem: string } {
  const { client } = useSession();
  const [page, setPage] = useState<Page>();
  const problem = useStream(
    async (signal, isUp) => {
      // Retention may remove any of them at any moment.
      const read = async (start: StartPosition, limit: number, follow = false): Promise<WireMessage[]> =>
        collect(
          await client.wires.consumer(id, {
            from: start,
            limit,
            prefetch: limit,
            follow,
            signal,
            retryMs: 0,
            onGap: () => {},
          }),
        );
      for (;;) {
        const info = await client.service(MessageAPI).getWireInfo({ wireId: id }, { signal });
        const show = (lines: Line[]): void => {
          setPage({ info, lines });
          isUp();
        };
        if (!info.persistent) return followLive(client, id, signal, show);
        const next = Number(info.nextSequence);
        const lines = (await read(from ?? Math.max(next - pageSize, 1), pageSize)).map(lineOf);
        signal.throwIfAborted();
        show(lines);
        if (from !== undefined) return;
        await pause(paintMs, signal);
        await read(Math.max(next, 1), 1, true);
      }
    },
    [id, from],
  );
  return { page, problem };
}
