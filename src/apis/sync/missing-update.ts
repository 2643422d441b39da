import { Code, VoltError } from "../../base/errors.js";
import type { Missing } from "./engine/messages.js";

/** How long an update that came out of order may wait for the one before it. */
export const missingUpdateWaitMs = 2000;

export const describeMissing = ({ client, clock }: Missing): string =>
  `the edit of Yjs client ${client} at clock ${clock}`;

/** A new handshake brings the missing edit, if the editor has it. */
export class MissingUpdateError extends VoltError {
  constructor(missing: Missing) {
    super(Code.Aborted, `an update depends on one that the node lacks, ${describeMissing(missing)}; sync again`);
  }
}
