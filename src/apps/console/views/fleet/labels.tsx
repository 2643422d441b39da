import type { VNode } from "preact";
import { Text } from "../../components.js";
import { wordsIn } from "../../wording.js";

export function labelTexts(labels: Readonly<Record<string, string>>): string[] {
  return Object.entries(labels)
    .map(([name, value]) => `${name}=${value}`)
    .sort();
}

export function labelsIn(text: string | undefined): Record<string, string> {
  return Object.fromEntries(
    wordsIn(text).map((word) => {
      const [, name, value] = /^([^=]+)=(.+)$/.exec(word) ?? [];
      if (!name || !value) throw new Error(`“${word}” is no label. Write each as NAME=VALUE, with commas between.`);
      return [name.trim(), value.trim()];
    }),
  );
}

export function Tags({ of }: { readonly of: readonly string[] }): VNode | null {
  return of.length === 0 ? null : (
    <span class="tags">
      {of.map((text) => (
        <span key={text} class="tag">
          <Text of={text} />
        </span>
      ))}
    </span>
  );
}
