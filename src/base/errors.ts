/** The gRPC status codes, which the Volt API also uses in its own `Status`. */
export enum Code {
  Cancelled = 1,
  Unknown = 2,
  InvalidArgument = 3,
  DeadlineExceeded = 4,
  NotFound = 5,
  AlreadyExists = 6,
  PermissionDenied = 7,
  ResourceExhausted = 8,
  FailedPrecondition = 9,
  Aborted = 10,
  OutOfRange = 11,
  Unimplemented = 12,
  Internal = 13,
  Unavailable = 14,
  DataLoss = 15,
  Unauthenticated = 16,
}

/** The one error type of node and client. Its message is safe to show to the caller. */
export class VoltError extends Error {
  override readonly name = "VoltError";

  constructor(
    readonly code: Code,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The error of a call whose caller cancels or disconnects, on any transport. */
export const callerGone = new VoltError(Code.Cancelled, "the caller cancelled or was lost");

/** An error that a peer reported, whose code may be anything. */
export function peerError(code: number, message: string): VoltError {
  return new VoltError(code in Code ? code : Code.Unknown, message);
}

/** Bad input: the field, then the rule that it breaks. */
export function invalid(field: string, rule: string): VoltError {
  return new VoltError(Code.InvalidArgument, `${field} ${rule}`);
}

export function failedPrecondition(message: string): VoltError {
  return new VoltError(Code.FailedPrecondition, message);
}

export function permissionDenied(message: string): VoltError {
  return new VoltError(Code.PermissionDenied, message);
}

export function notFound(message: string): VoltError {
  return new VoltError(Code.NotFound, message);
}

export function unavailable(message: string): VoltError {
  return new VoltError(Code.Unavailable, message);
}

/** A field that asks for something this node cannot do. */
export function unsupported(field: string, feature: string): VoltError {
  return new VoltError(Code.Unimplemented, `${field} is not supported: this node has no ${feature}`);
}

export function nodeStopping(): VoltError {
  return unavailable("the node is stopping; try again later");
}

export function hasCode(error: unknown, code: Code): error is VoltError {
  return error instanceof VoltError && error.code === code;
}

/** The `code` of a Node.js or LevelDB error, such as "ENOENT". */
export function systemCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** By its text, since LevelDB passes on only the operating system's message, not its code. `level` may wrap that. */
export function isOutOfSpace(error: unknown): boolean {
  if (error instanceof Error && error.cause && isOutOfSpace(error.cause)) return true;
  return /no space left on device|quota exceeded|file too large/i.test(messageOf(error));
}

/** Converts anything that was thrown. Unexpected errors may hold paths, so their text stays in `cause`. */
export function toVoltError(error: unknown): VoltError {
  if (error instanceof VoltError) return error;
  if (isOutOfSpace(error)) {
    return new VoltError(Code.ResourceExhausted, "the node's disk is full; free some space and try again", {
      cause: error,
    });
  }
  return new VoltError(Code.Internal, "the node failed to complete the call; its log has the cause", { cause: error });
}

const maxQuotedChars = 120;

/** Someone else's text, made safe and short enough for a message. */
export function quote(text: string): string {
  return JSON.stringify(text.length > maxQuotedChars ? `${text.slice(0, maxQuotedChars)}…` : text);
}

/** For `catch`: turns PERMISSION_DENIED into undefined, and rethrows any other error. */
export function unlessForbidden(error: unknown): undefined {
  if (!hasCode(error, Code.PermissionDenied)) throw error;
  return undefined;
}

/** Uses grpc-js's wording, so that every transport gives the same message. */
export function tooLarge(bytes: number, maxBytes: number, advice = ""): VoltError {
  const problem = `Received message larger than max (${bytes} vs ${maxBytes})`;
  return new VoltError(Code.ResourceExhausted, advice ? `${problem}; ${advice}` : problem);
}
