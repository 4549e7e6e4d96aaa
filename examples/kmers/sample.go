package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	sampleBases = 200_000
	readBases   = 150
)

// writeSample writes a random genome, and reads of several kinds. It returns their paths.
func writeSample(dir string) ([]string, error) {
	r := rand.New(rand.NewPCG(1, 1))
	genome := randomBases(r, sampleBases)
	piece := func() []byte { return slices.Clone(genome[r.IntN(sampleBases-readBases):][:readBases]) }
	misread := piece()
	for _, i := range []int{40, 100} {
		misread[i] = complement(misread[i])
	}
	reads := fmt.Sprintf(">copy\n%s\n>other-strand\n%s\n>two-errors\n%s\n>stranger\n%s\n",
		piece(), otherStrand(piece()), misread, randomBases(r, readBases))
	paths := []string{filepath.Join(dir, "genome.fa"), filepath.Join(dir, "reads.fa")}
	return paths, errors.Join(os.WriteFile(paths[0], fmt.Appendf(nil, ">random\n%s\n", genome), 0o600), os.WriteFile(paths[1], []byte(reads), 0o600))
}

func randomBases(r *rand.Rand, n int) []byte {
	bases := make([]byte, n)
	for i := range bases {
		bases[i] = "ACGT"[r.IntN(4)]
	}
	return bases
}

func complement(base byte) byte { return "TGCA"[strings.IndexByte("ACGT", base)] }

func otherStrand(bases []byte) (other []byte) {
	for _, base := range slices.Backward(bases) {
		other = append(other, complement(base))
	}
	return other
}
