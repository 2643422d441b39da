import { once } from "node:events";
import { toJson } from "@bufbuild/protobuf";
import { type Resource, ResourceSchema } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";

/** Control characters, and those that reorder or break a line. */
const unsafe = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Someone else's text, which cannot move the cursor or start a line. The escapes are JSON's, so JSON stays valid. */
export function printable(text: string): string {
  return text.replace(unsafe, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** Writes data to stdout, and waits while its reader is slow. */
export async function emit(data: string | Uint8Array): Promise<void> {
  if (!process.stdout.write(data)) await once(process.stdout, "drain");
}

export function emitJson(value: unknown): Promise<void> {
  return emit(`${printable(JSON.stringify(value))}\n`);
}

/** Writes a line for the person to stderr. */
export function tell(line: string): void {
  process.stderr.write(`${printable(line)}\n`);
}

export function resourceJson(resource: Resource): unknown {
  return toJson(ResourceSchema, resource, { useProtoFieldName: true, alwaysEmitImplicit: true });
}

/** What a command that made or changed a resource prints: its id, or with --json all of it. */
export function emitResource(resource: Resource, json: boolean): Promise<void> {
  return json ? emitJson(resourceJson(resource)) : emit(`${printable(resource.id)}\n`);
}

/** A word that a POSIX shell reads back as it is. */
export function shellWord(text: string): string {
  return /^[\w./:=-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
