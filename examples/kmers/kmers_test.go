package main

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

func TestTheRecipeShowsWhatTheSamplePrints(t *testing.T) {
	var out strings.Builder
	if err := run(&out, options{k: 21, share: 0.25, exact: true}, nil); err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile("../../docs/recipes.md")
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(string(page), "```text\n"+out.String()+"```") {
		t.Errorf("docs/recipes.md does not show:\n%s", &out)
	}
}

func TestKmersAgreeWithAModelOfStrings(t *testing.T) {
	bases := randomBases(rand.New(rand.NewPCG(2, 2)), 500)
	bases[100], bases[110] = 'N', 'R'
	for _, k := range []int{1, 4, 21, maxK} {
		var want, got []string
		for i := 0; i+k <= len(bases); i++ {
			if kmer := bases[i : i+k]; !bytes.ContainsAny(kmer, "NR") {
				want = append(want, min(string(kmer), string(otherStrand(kmer))))
			}
		}
		for kmer := range kmers(bases, k) {
			spelled := make([]byte, k)
			for i := range spelled {
				spelled[i] = "ACGT"[kmer>>(2*(k-1-i))&3]
			}
			got = append(got, string(spelled))
		}
		if !slices.Equal(got, want) {
			t.Errorf("the %d-mers differ", k)
		}
	}
}

func sequencesOf(r io.Reader) (string, error) {
	var all []string
	err := readSequences(r, func(name string, bases []byte) error {
		all = append(all, fmt.Sprintf("%s=%s", name, bases))
		return nil
	})
	return strings.Join(all, " "), err
}

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

const cleanFASTA = ">one first\nACGTNACG\n>two\nTTGA\n"

func savedForms() []string {
	windows := strings.ReplaceAll(cleanFASTA, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	return []string{
		cleanFASTA, windows, wide, "\ufeff" + windows + "\x1a", strings.ReplaceAll(cleanFASTA, "\n", "\r"), strings.TrimSpace(cleanFASTA),
		zipped(windows), zipped(cleanFASTA[:20]) + zipped(cleanFASTA[20:]),
		"; a comment\n\n> one \xe9\nacg\nTn \n\naCG\n\ufeff>two\tsecond\nUUGA*\n",
		">one\n 1 acgtn\n 6 acg\n>two\nTT--GA\n",
		"@one first\nACGT.ACG\n+\n@>;#IIII\n@two\nTT\nGA\n+two\n+I\n>I\n",
	}
}

func TestUntidyFilesReadLikeCleanOnes(t *testing.T) {
	for _, text := range savedForms() {
		for _, r := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			if got, err := sequencesOf(r); err != nil || got != "one=ACGTNACG two=TTGA" {
				t.Errorf("%q gave %q, %v", text, got, err)
			}
		}
	}
}

func TestFaultsNameTheirCause(t *testing.T) {
	for text, cause := range map[string]string{
		"ACGT\n":                  "line 1: a sequence must start with",
		">protein\r\nMKL\r\n":     "line 2: 'L' is no base",
		">a\nACGT>b\nACGT\n":      "line 2: '>' is no base",
		"@a\nACGT\n+\nII":         `"a" has 4 bases and 2 qualities`,
		"@a\nACGT\n":              `"a" has 4 bases and 0 qualities`,
		zipped(cleanFASTA)[:30]:   "unexpected EOF",
		">a\nACGTNACGT\n>b\nAC\n": "no sequence has 5 known bases in a row",
	} {
		path := filepath.Join(t.TempDir(), "genome.fa")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := run(io.Discard, options{k: 5, share: 0.25}, []string{path}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gave %v, want %q", text, err, cause)
		}
	}
}

func FuzzReadSequences(f *testing.F) {
	for _, text := range savedForms() {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_ = readSequences(strings.NewReader(text), func(name string, bases []byte) error {
			if name == "" || len(bytes.Trim(bases, "ACGTNRYSWKMBDHVX")) > 0 {
				t.Errorf("got %q: %q", name, bases)
			}
			return nil
		})
	})
}
