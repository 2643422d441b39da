import { Code, messageOf, VoltError } from "../errors.js";
import type { Authenticator } from "../identity/authenticator.js";
import { onAbort } from "../rpc/abort.js";
import type { OpenCalls } from "../rpc/open-calls.js";
import type { Caller } from "../rpc/route.js";

/** Work that goes on after its call, such as a forward, lasts only as long as its maker's session and rights. */
export class Mandates {
  constructor(private readonly parts: { readonly authenticator: Authenticator; readonly openCalls: OpenCalls }) {}

  /** `check` throws if the maker lacks a right. The node's owner has them all, whichever session it used. */
  require(maker: Caller, what: string, check: () => void): void {
    if (maker.isOwner) return;
    try {
      this.parts.authenticator.requireLive(maker);
      check();
    } catch (error) {
      const why = messageOf(error).replace(/;.*/s, "");
      throw new VoltError(
        Code.PermissionDenied,
        `whoever set ${what} up may no longer do so (${why}); set it up again`,
      );
    }
  }

  /** As `require`, and `work` is aborted when that no longer holds. */
  hold(maker: Caller, what: string, check: () => void, work: AbortController): void {
    const require = (): void => this.require(maker, what, check);
    require();
    onAbort(work.signal, this.parts.openCalls.watch({ checks: [require], abort: (reason) => work.abort(reason) }));
  }
}
