import type { Limits } from "../../base/limits.js";

/** Whether an uplink counts as live. It takes several probes to change its mind, so that traffic does not flap. */
export class UplinkHealth {
  /** One that has never failed is trusted at once. */
  #up = true;
  /** Probes in a row that speak against the present state. */
  #against = 0;

  constructor(
    private readonly limits: Pick<Limits, "probesToDown" | "probesToUp">,
    private readonly changed: () => void,
  ) {}

  get up(): boolean {
    return this.#up;
  }

  probed(answered: boolean): void {
    this.#against = answered === this.#up ? 0 : this.#against + 1;
    if (this.#against < (this.#up ? this.limits.probesToDown : this.limits.probesToUp)) return;
    this.#up = answered;
    this.#against = 0;
    this.changed();
  }

  /** A link that has closed leaves no doubt. */
  lost(): void {
    this.#up = false;
    this.#against = 0;
    this.changed();
  }
}
