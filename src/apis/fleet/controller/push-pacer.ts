import pLimit from "p-limit";

const devicesAtOnce = 16;
/** After this a device gives its turn up and goes on without it, so that slow links do not hold up the fleet. */
const turnMs = 300;

/** Lets a few devices at a time begin a push. If all began together, the whole fleet's copies would be in memory at once. */
export class PushPacer {
  readonly #limit = pLimit(devicesAtOnce);
  /** One for each device, however often it asks. */
  readonly #turns = new Map<string, { readonly begun: Promise<void>; end?: () => void }>();

  turnOf(deviceId: string): Promise<void> {
    const known = this.#turns.get(deviceId);
    if (known) return known.begun;
    const begun = new Promise<void>((begin) => {
      void this.#limit(async () => {
        begin();
        await new Promise<void>((end) => {
          this.#turns.set(deviceId, { begun, end });
          setTimeout(end, turnMs).unref();
        });
        this.#turns.delete(deviceId);
      });
    });
    this.#turns.set(deviceId, { begun });
    return begun;
  }

  /** A device reports when it has finished. */
  onReport(deviceId: string): void {
    this.#turns.get(deviceId)?.end?.();
  }
}
