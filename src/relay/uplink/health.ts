import type { Limits } from "../../base/limits.js";

/** Whether an uplink counts as live. It takes several probes to change state, so that traffic does not flap. */
export class UplinkHealth {
  /** One that has never failed is trusted at once. */
  #up = true;
  /** Probes in a row that contradict the present state. */
  #contraryProbes = 0;

  constructor(
    private readonly limits: Pick<Limits, "probesToDown" | "probesToUp">,
    private readonly changed: () => void,
  ) {}

  get up(): boolean {
    return this.#up;
  }

  probed(answered: boolean): void {
    this.#contraryProbes = answered === this.#up ? 0 : this.#contraryProbes + 1;
    if (this.#contraryProbes < (this.#up ? this.limits.probesToDown : this.limits.probesToUp)) return;
    this.#up = answered;
    this.#contraryProbes = 0;
    this.changed();
  }

  /** A closed connection is down at once, with no probes. */
  lost(): void {
    this.#up = false;
    this.#contraryProbes = 0;
    this.changed();
  }
}
