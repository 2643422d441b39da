import { Action } from "../../../base/actions.js";
import { failedPrecondition, quote } from "../../../base/errors.js";
import { takesChildren } from "../../../base/kinds.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import type { Call } from "../../../rpc/route.js";
import type { ContentStore } from "../content/content-store.js";
import { onDisk } from "../guard.js";
import type { WriterParts } from "../tree-writer.js";
import type { Followers } from "./followers.js";
import type { FileHistory } from "./history.js";

/** What the calls of a two-way sync share. */
export interface SyncParts extends WriterParts {
  readonly contents: ContentStore;
  readonly followers: Followers;
  readonly history: FileHistory;
}

/** The folder that a request names. The call ends if the right to read it goes. */
export function openTop({ store, policy }: SyncParts, call: Call, reference: string): ResourceRecord {
  const top = policy.hold(store, call, Action.read, reference, "resource_id");
  if (store.sharing) throw failedPrecondition("a relay pool keeps no files");
  if (top.disk || top.mirrored) throw onDisk;
  if (top.content || !takesChildren(top.kinds)) throw failedPrecondition(`${quote(top.name)} is not a folder`);
  return top;
}
