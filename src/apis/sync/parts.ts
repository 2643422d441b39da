import type { Action } from "../../base/actions.js";
import { Code, failedPrecondition, quote, VoltError } from "../../base/errors.js";
import { holdsDocuments } from "../../base/kinds.js";
import { checkName } from "../../base/names.js";
import { commonNeeds, type Needs } from "../../core/feature.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Call } from "../../rpc/route.js";
import type { Blobs } from "./blobs.js";
import type { DocumentParts } from "./open-document.js";
import type { OpenDocuments } from "./open-documents.js";

export const needs = [...commonNeeds, "authorization", "quotas", "encryption", "blobStore", "peers"] as const;

/** What the handlers of synapses work with. */
export interface SynapseParts extends Needs<typeof needs>, DocumentParts {
  readonly documents: OpenDocuments;
  readonly blobs: Blobs;
}

/** How a request names a synapse: by either of the field's two names. */
export interface SynapseAddress {
  readonly synapseId?: string;
  readonly databaseId?: string;
}

export interface DocumentAddress extends SynapseAddress {
  readonly documentId: string;
}

export function referenceIn({ synapseId, databaseId }: SynapseAddress): [reference: string, field: string] {
  return databaseId && !synapseId
    ? [databaseId, "database_id"]
    : [synapseId ?? "", synapseId === undefined ? "database_id" : "synapse_id"];
}

/**
 * The synapse, if the caller may do this to the document; or with none named, to all that it holds. The call ends if
 * that right goes.
 */
export function openSynapse(
  { store, policy, limits }: SynapseParts,
  call: Call,
  action: Action,
  address: SynapseAddress & Partial<DocumentAddress>,
): ResourceRecord {
  const [reference, field] = referenceIn(address);
  const { documentId } = address;
  const synapse = requireSynapse(policy.hold(store, call, action, reference, field, { documentId }), reference, field);
  if (documentId !== undefined) checkName("document_id", documentId, limits);
  return synapse;
}

export function requireSynapse(record: ResourceRecord, reference: string, field: string): ResourceRecord {
  if (holdsDocuments(record.kinds)) return record;
  throw failedPrecondition(`${field}: ${quote(reference)} is not a synapse; make one with SaveSynapse`);
}

/** Ends a watch, as `finish` does, when the client sends `stop`. A half-close ends nothing. */
export function finishOnStop(
  call: Call & { read(): Promise<{ payload: { case: string | undefined } } | undefined> },
  finish: () => void,
): void {
  call.read().then(
    (request) => {
      if (request?.payload.case === "stop") finish();
      else if (request) call.abort(new VoltError(Code.InvalidArgument, "only stop may follow start"));
    },
    (error: VoltError) => call.abort(error),
  );
}
