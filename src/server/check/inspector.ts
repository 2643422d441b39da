import { join } from "node:path";
import { ContentCheck } from "../../apis/files/content/check.js";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { Code, messageOf, VoltError } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import { checkDids } from "../../core/auth/dids/log.js";
import { checkIdentities } from "../../core/auth/identity/identities.js";
import { checkCodes } from "../../core/auth/identity/one-time-codes.js";
import { checkSessions } from "../../core/auth/identity/sessions.js";
import { checkRules } from "../../core/auth/policy/rules.js";
import { TreeCheck } from "../../core/resources/check.js";
import { blindWith } from "../../core/resources/resource-index.js";
import { Tree } from "../../core/resources/tree.js";
import { type Fault, Inspection } from "../../core/store/inspection.js";
import { withScratch } from "../../core/store/scratch.js";
import type { Reader } from "../../core/store/table.js";
import { features } from "../features.js";
import { publicLinks } from "../http/pages/link-registry.js";

interface Subject {
  readonly dataDir: string;
  readonly nodeId: string;
  readonly ownerId: string;
  readonly keys: DerivedKeys;
  readonly limits: Limits;
}

export interface Inspected {
  readonly records: number;
  readonly faults: readonly Fault[];
  readonly sawEncrypted: boolean;
}

/** Has each part of a node check its data. Further passes do not read a content file again. */
export class Inspector {
  readonly #content: ContentCheck;

  constructor(private readonly subject: Subject) {
    this.#content = new ContentCheck(join(subject.dataDir, "content"), subject.keys.secret("file store"));
  }

  get contentBytes(): number {
    return this.#content.checkedBytes;
  }

  inspect(reader: Reader, signal?: AbortSignal): Promise<Inspected> {
    return withScratch(this.subject.dataDir, async (scratch) => {
      scratch.cipher.unlock(this.subject.keys);
      scratch.cipher.coversAll = true;
      const faults: Fault[] = [];
      const inspection = new Inspection(reader, scratch, (fault) => faults.push(fault), signal);
      const records = await this.#run(inspection).catch((error: unknown) => {
        if (!(error instanceof TypeError)) throw error;
        throw new VoltError(
          Code.DataLoss,
          `a record is not as voltmesh writes it (${messageOf(error)}); restore a backup`,
        );
      });
      return { records, faults, sawEncrypted: inspection.sawEncrypted };
    });
  }

  async #run(inspection: Inspection): Promise<number> {
    const { dataDir, nodeId, ownerId, keys, limits } = this.subject;
    const holdContent = this.#content.hold;
    const tree = new TreeCheck(inspection, new Tree(nodeId, limits, Date.now, blindWith(keys)), ownerId);
    await tree.run(({ id, owner, content }) => content && holdContent(inspection.expected, id, owner, content));
    for (const check of [checkSessions, checkIdentities, checkCodes, checkDids]) await check(inspection);
    await checkRules(inspection, tree);
    await inspection.readAll(publicLinks);
    for (const feature of features) await feature.check?.({ dataDir, inspection, tree, keys, limits, holdContent });
    await this.#content.run(inspection, tree);
    return inspection.finish();
  }
}
