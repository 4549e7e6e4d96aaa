package config

import (
	"fmt"
	"strings"

	"winnow/internal/oneline"
)

const variablePrefix = "WINNOW_"

// settingName returns the usual spelling of a name that may have capitals or underscores.
func settingName(typed string) string { return strings.ReplaceAll(strings.ToLower(typed), "_", "-") }

func variableName(setting string) string {
	return variablePrefix + strings.ReplaceAll(strings.ToUpper(setting), "-", "_")
}

func unknownSetting(name string) error {
	if s := closestSetting(name); s != nil {
		return fmt.Errorf("unknown setting %q: did you mean %s?", name, s.name)
	}
	return fmt.Errorf("unknown setting %s", quote(name))
}

// quote keeps a message short when it repeats what the user typed.
func quote(text string) string { return oneline.Quote(text, 80) }

func settingNames() []string {
	names := make([]string, len(allSettings))
	for i, s := range allSettings {
		names[i] = s.name
	}
	return names
}

// closestSetting returns the setting of which typed looks like a misspelling, or nil.
func closestSetting(typed string) *setting { return find(closestName(typed, settingNames())) }

// closestName returns the name of which typed looks like a misspelling, or "".
// A name may have one wrong letter from five letters on, and two from nine.
func closestName(typed string, names []string) (best string) {
	const longest = 128
	letters := strings.ReplaceAll(settingName(typed), "-", "")
	if len(letters) > longest {
		return ""
	}
	allowed := min((len(letters)-1)/4, 2)
	for _, name := range names {
		edits := editDistance(letters, strings.ReplaceAll(name, "-", ""))
		if edits <= allowed {
			best = name
			allowed = edits - 1 // Only a closer name can take its place.
		}
	}
	return best
}

// editDistance is Levenshtein's, worked out a row at a time (Wagner and Fischer, 1974).
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			substituted := diagonal
			if a[i] != b[j] {
				substituted++
			}
			diagonal = row[j+1]
			row[j+1] = min(substituted, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
