// The flag with which a provisioning script can be run again.

import { Option } from "commander";
import { Code, hasCode, quote, VoltError } from "../../base/errors.js";
import { hasKind, labelOf } from "../../base/kinds.js";
import type { VoltClient } from "../../client/client.js";
import type { Resource } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";

export interface IfMissingFlag {
  readonly ifMissing?: boolean | undefined;
}

/** With no `noun`, it is for a command that can be repeated anyway, so that a script need not know which those are. */
export function ifMissingOption(noun?: string): Option {
  const help = noun
    ? `if there is such a ${noun} already, leave it as it is, and succeed`
    : "accepted; repeating this is always harmless";
  return new Option("--if-missing", help);
}

/** For `catch`: with the flag, turns ALREADY_EXISTS into undefined. */
export function unlessPresent(ifMissing: boolean | undefined): (error: unknown) => undefined {
  return (error) => {
    if (!ifMissing || !hasCode(error, Code.AlreadyExists)) throw error;
    return undefined;
  };
}

/** The resource at a path, if there is one. One of another kind is an error. */
export async function presentAt(client: VoltClient, path: string, kind: string): Promise<Resource | undefined> {
  const found = await client.resources.get(path).catch((error: unknown) => {
    if (!hasCode(error, Code.NotFound)) throw error;
  });
  if (!found || hasKind(found.kind, kind)) return found || undefined;
  throw new VoltError(
    Code.AlreadyExists,
    `${quote(path)} exists, but its kind is ${labelOf(found.kind)}, not ${labelOf([kind])}`,
  );
}

/** Makes a resource. With the flag it gives one that is there instead, also if another run has only just made it. */
export async function createAt(
  client: VoltClient,
  { path, kind, ifMissing }: { path: string; kind: string } & IfMissingFlag,
  make: () => Promise<{ resource?: Resource | undefined }>,
): Promise<Resource> {
  const present = async (): Promise<Resource | undefined> => (ifMissing ? presentAt(client, path, kind) : undefined);
  try {
    return (await present()) ?? ((await make()).resource as Resource);
  } catch (error) {
    return (hasCode(error, Code.AlreadyExists) && (await present())) || Promise.reject(error);
  }
}
