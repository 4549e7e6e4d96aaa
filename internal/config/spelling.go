package config

import (
	"fmt"
	"strings"

	"winnow/internal/oneline"
)

const variablePrefix = "WINNOW_"

// settingName forgives letter case and underscores.
func settingName(typed string) string { return strings.ReplaceAll(strings.ToLower(typed), "_", "-") }

func variableName(setting string) string {
	return variablePrefix + strings.ReplaceAll(strings.ToUpper(setting), "-", "_")
}

func unknownSetting(name string) error {
	if s := nearest(name); s != nil {
		return fmt.Errorf("unknown setting %q: did you mean %s?", name, s.name)
	}
	return fmt.Errorf("unknown setting %s", quote(name))
}

// quote keeps a message short when it repeats what the user typed.
func quote(text string) string { return oneline.Quote(text, 80) }

// nearest returns the setting of which typed looks like a misspelling, or nil.
func nearest(typed string) (best *setting) {
	letters := strings.ReplaceAll(settingName(typed), "-", "")
	least := min((len(letters)-1)/4, 2) + 1
	for i := range table {
		if d := distance(letters, strings.ReplaceAll(table[i].name, "-", "")); d < least {
			best, least = &table[i], d
		}
	}
	return best
}

// distance is Levenshtein's, worked out a row at a time (Wagner and Fischer, 1974).
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
