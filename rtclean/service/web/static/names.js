// Short labels for the channels, which keep the part of each name that tells it from the others.

const MAX_LENGTH = 14;
const wordsOf = (name) => name.split(/[\s._:-]+/).filter(Boolean);

// "EEG.AF3" becomes "AF3", and "EXG Channel 11" becomes "Ch 11".
export function shortNames(names) {
  const counts = new Map();
  for (const word of names.flatMap((name) => [...new Set(wordsOf(name))])) {
    counts.set(word, (counts.get(word) ?? 0) + 1);
  }
  const labels = names.map((name) => {
    const own = wordsOf(name).filter((word) => counts.get(word) <= Math.max(1, names.length / 2));
    if (!own.length || own.length === wordsOf(name).length) return cut(name.replace(/(?<=\w)\.+$/, ""));
    return /^\d+$/.test(own.join(" ")) ? `Ch ${own[0]}` : cut(own.join(" "));
  });
  const isShared = (label) => labels.indexOf(label) !== labels.lastIndexOf(label);
  return labels.map((label, channel) => (isShared(label) ? names[channel] : label));
}

const cut = (text) => (text.length > MAX_LENGTH ? `${text.slice(0, 5)}…${text.slice(6 - MAX_LENGTH)}` : text);
