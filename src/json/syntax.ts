import { visit } from "jsonc-parser";

/** The line of the first mistake in a text that JSON.parse has refused. Its own message often has none. */
export function lineOfMistake(text: string): number {
  let first: number | undefined;
  const onError = (_error: unknown, _offset: number, _length: number, line: number): void => {
    first ??= line + 1;
  };
  try {
    visit(text, { onError }, { disallowComments: true });
  } catch {}
  return first ?? 1;
}
