import type { Logger } from "pino";
import { CoalescingTask } from "../../base/async/coalescing-task.js";
import type { VoltNode } from "../../server/index.js";

type Certificate = Parameters<VoltNode["setHttpCertificate"]>[0];

const pollMs = 2000;

/** The files of `--http-cert` and `--http-key`. */
export class CertificateFiles {
  #last: Certificate | undefined;

  constructor(
    private readonly certPath: string,
    private readonly keyPath: string,
  ) {}

  async read(): Promise<Certificate> {
    const { readTextFile } = await import("../../client/json-file.js");
    this.#last = undefined;
    this.#last = { cert: await readTextFile(this.certPath), key: await readTextFile(this.keyPath) };
    return this.#last;
  }

  /** The files are polled, since a renewal may replace a link or a folder on the way to them. */
  follow(node: VoltNode, log: Logger): void {
    const renew = async (): Promise<void> => {
      const before = this.#last;
      // Files that stay unreadable are reported once.
      const now = await this.read().catch((error: unknown) => (before ? Promise.reject(error) : undefined));
      if (!now || (now.cert === before?.cert && now.key === before.key)) return;
      node.setHttpCertificate(now);
      log.info("the HTTP port has taken its renewed certificate");
    };
    setInterval(new CoalescingTask(renew, log, "the HTTP port keeps its earlier certificate").start, pollMs).unref();
  }
}
