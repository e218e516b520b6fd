/** Hands out names that stay apart in engines that ignore case. */
export class NameSet {
  private readonly taken = new Set<string>();

  has(name: string): boolean {
    return this.taken.has(name.toLowerCase());
  }

  /** The name itself if it is free, and otherwise the first free one of `name_2`, `name_3` and so on. */
  claim(name: string): string {
    let free = name;
    for (let suffix = 2; this.has(free); suffix++) free = `${name}_${suffix}`;
    this.taken.add(free.toLowerCase());
    return free;
  }
}
