// Reads what strace recorded of a node, as changes to its data folder.
import { createReadStream } from "node:fs";
import { createInterface } from "node:readline";

/** Paths are from the folder. A write with no position goes to the file's end. */
export type Change =
  | { readonly kind: "create"; readonly path: string; readonly truncates: boolean }
  | { readonly kind: "mkdir" | "remove"; readonly path: string }
  | { readonly kind: "rename"; readonly path: string; readonly to: string }
  | { readonly kind: "write"; readonly path: string; readonly bytes: Buffer; readonly position: number | undefined }
  | { readonly kind: "truncate"; readonly path: string; readonly size: number }
  | { readonly kind: "syncBegins" | "syncEnds"; readonly path: string; readonly thread: string };

/** `offset` is the length of the trace once the call had returned. */
export type Event = Change & { readonly offset: number };

const calls = "openat,write,pwrite64,writev,pwritev,ftruncate,fsync,fdatasync,/^(mkdir|rename|unlink|rmdir)";

/** Each sync is held back, so that many calls come while one is under way. */
export function strace(tracePath: string): string[] {
  const output = ["-y", "-xx", "-v", "-s", "16777216", "-qq", "-A", "-o", tracePath, "-e", "signal=none"];
  return [
    "strace",
    "-D",
    "-f",
    "--seccomp-bpf",
    ...output,
    "-e",
    `trace=${calls}`,
    "-e",
    "inject=fsync,fdatasync:delay_enter=3ms",
  ];
}

const bytesOf = (escaped: string): Buffer => Buffer.from(escaped.replaceAll("\\x", ""), "hex");

export async function readTrace(tracePath: string, root: string): Promise<Event[]> {
  const events: Event[] = [];
  const unfinished = new Map<string, string>();
  const inside = (escaped = ""): string | undefined => {
    const path = String(bytesOf(escaped));
    return path === root || path.startsWith(`${root}/`) ? path.slice(root.length + 1) : undefined;
  };
  let offset = 0;
  for await (const line of createInterface(createReadStream(tracePath, "latin1"))) {
    offset += line.length + 1;
    const [head = "", thread = "", resumed] = /^(\d+) +(<\.\.\. \w+ resumed>)?/.exec(line) ?? [];
    const text = (resumed ? (unfinished.get(thread) ?? "") : "") + line.slice(head.length);
    const synced = /^f(data)?sync\(/.test(text) ? inside(/<([^>]*)>/.exec(text)?.[1]) : undefined;
    if (synced !== undefined && !resumed) events.push({ kind: "syncBegins", path: synced, thread, offset });
    if (text.endsWith(" <unfinished ...>")) unfinished.set(thread, text.slice(0, text.lastIndexOf(" <")));
    else {
      const change = changeIn(text, thread, inside);
      if (change) events.push({ ...change, offset });
    }
  }
  return events;
}

function changeIn(text: string, thread: string, inside: (escaped?: string) => string | undefined): Change | undefined {
  const end = text.lastIndexOf(" = ");
  const [, result, opened] = /^ = (\d+)(?:<([^>]*)>)?/.exec(text.slice(end)) ?? [];
  const [, call = "", handle, isDeleted] = /^(\w+)\((?:\d+<([^>]*)>(\(deleted\))?)?/.exec(text) ?? [];
  if (result === undefined || isDeleted) return undefined;
  const strings = (): string[] => text.split('"').filter((_, index) => index % 2 === 1);
  const path = inside(opened ?? handle ?? strings()[0]);
  if (path === undefined) return undefined;
  const lastNumber = Number(/(\d+)\s*\)\s*$/.exec(text.slice(Math.max(0, end - 80), end))?.[1]);
  if (call === "openat")
    return text.includes("O_CREAT") ? { kind: "create", path, truncates: text.includes("O_TRUNC") } : undefined;
  if (call.startsWith("mkdir")) return { kind: "mkdir", path };
  if (call.startsWith("rename")) return { kind: "rename", path, to: inside(strings()[1]) as string };
  if (call.startsWith("unlink") || call === "rmdir") return { kind: "remove", path };
  if (call === "ftruncate") return { kind: "truncate", path, size: lastNumber };
  if (call.endsWith("sync")) return { kind: "syncEnds", path, thread };
  const bytes = Buffer.concat(strings().map(bytesOf)).subarray(0, Number(result));
  return { kind: "write", path, bytes, position: call.startsWith("p") ? lastNumber : undefined };
}
